"""How a page becomes one document that loads nothing from elsewhere."""

import base64
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from string import Template

_FOLDER = Path(__file__).with_name("static")
_POLICY = (
    "default-src 'none'; base-uri 'none'; form-action 'none'; connect-src 'self'; "
    "img-src data: blob:; style-src 'unsafe-inline'; script-src 'sha256-{}'"
)


def assembled(name: str, modules: Sequence[str], **parts: str) -> str:
    """The page's script follows the `modules` that it imports. `parts` are escaped already."""
    script = "".join(_text(f"{module}.js") for module in (*modules, name))
    script = re.sub(r"(?m)^import .*\n", "", script)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(_text(f"{name}.html")).substitute(
        parts,
        policy=_POLICY.format(digest),
        style=f"<style>{_text('common.css')}{_text(f'{name}.css')}</style>",
        script=f'<script type="module">{script}</script>',
    )


def _text(name: str) -> str:
    return (_FOLDER / name).read_text("utf-8")
