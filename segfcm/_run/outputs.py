"""The table of side outputs: what can be written beside a label map. It imports no NumPy."""

from typing import NamedTuple

SIZES_CHART = "object_sizes.png"  # which `measure` draws


class SideOutput(NamedTuple):
    """A file `STEM_name` that the switch `flag` asks for.

    Attributes:
        suffix: Its format, if that is not the label map's.
        for_each_class: Whether it is a file `STEM_name_LABEL` for each label.
    """

    flag: str
    help: str
    suffix: str | None = None
    for_each_class: bool = False


SIDE_OUTPUTS = {
    "preview": SideOutput("--preview", "Also draw STEM_preview.png.", ".png"),
    "memberships": SideOutput("--memberships", "Also write STEM_memberships."),
    "membership": SideOutput(
        "--membership-files",
        "Also write STEM_membership_1 and so on, one for each class.",
        None,
        True,
    ),
    "unshaded": SideOutput(
        "--save-unshaded", "Also write STEM_unshaded: only the shading is gone."
    ),
    "corrected": SideOutput("--save-corrected", "Also write STEM_corrected: after all the steps."),
    "field": SideOutput("--save-field", "Also write STEM_field: the shading or background."),
}
