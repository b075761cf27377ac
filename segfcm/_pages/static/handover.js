// What the paint page hands over: its command, the labels, the model, and counts.
import { ask, element, tell } from "./link.js";
import { byId } from "./viewer.js";

// `page` has `isCurrent()`, which says whether the server has all changes, and `now()`, which gives
// the `using`, the `image` in view, whether it `isMarked`, and the chosen `label` with its `name`.
export function handOver(page) {
  const report = (...parts) => byId("saved").replaceChildren(...parts);

  // A name that was just typed is on its way to the server, and is not yet in the command.
  async function untilCurrent(doing) {
    do {
      report(doing);
      await new Promise((resolve) => setTimeout(resolve, 20));
    } while (!page.isCurrent());
  }

  async function copy() {
    await untilCurrent("Copying…");
    await navigator.clipboard.writeText(byId("command").textContent).then(
      () => report("Copied."),
      () => report("The browser refused. Click the command, and copy it by hand."),
    );
  }

  async function write() {
    await untilCurrent("Writing the labels…");
    const done = await ask("write", {}, page.now()).catch(({ message }) => ({
      errors: message,
    }));
    report(done.errors || `The labels are in ${done.folder}.`);
  }

  async function save(replace = false) {
    await untilCurrent("Saving…");
    const asked = { ...page.now(), replace };
    const done = await ask("save", {}, asked).catch((error) => {
      tell("model", `The model is not saved: ${error.message}.`);
    });
    report();
    if (!done) return;
    tell("model");
    if (done.holds) {
      const button = element("button", { id: "replace", onclick: () => save(true) }, "Replace it");
      return report(`Not saved: ${done.path} holds ${done.holds}. `, button);
    }
    const { isMarked } = asked;
    const amount = done.differs === null ? "parts" : `${done.differs.toFixed(1)}%`;
    const why = isMarked ? ", since it does not hold the strokes' places" : "";
    const differs = done.differs >= 0.05 || (done.differs === null && isMarked);
    report(
      `Saved as ${done.path}. It labels other images with --load-model.`,
      differs ? ` It labels ${amount} of this image unlike the page${why}.` : "",
    );
  }

  async function count() {
    await untilCurrent("");
    const asked = page.now();
    byId("counted").textContent = "Counting…";
    byId("count-command").hidden = true;
    const done = await ask("count", {}, asked).catch(({ message }) => ({
      errors: message,
      counts: [],
    }));
    const total = done.counts.reduce((sum, each) => sum + each, 0);
    const all = done.counts.length > 1 ? `, and ${total} in all ${done.counts.length} inputs` : "";
    const own = done.counts[asked.image];
    const said = `${own} objects of ${asked.name} in this image${all}. This command writes their tables:`;
    byId("counted").textContent = [done.errors, Number.isInteger(own) ? said : ""].join(" ").trim();
    Object.assign(byId("count-command"), { textContent: done.command, hidden: !done.command });
  }

  return { copy, write, count, save: () => save() };
}
