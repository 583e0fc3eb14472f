// The tool that marks patches. The server holds the marks, and each of its replies says what they are.
import { byId, counted, element, say, swatch } from "./elements.js";
import * as L from "./leaflet.js";
import { address, ask } from "./server.js";

const ERASER = null;

export class Teacher {
  layer = "taught";
  #classes = [];
  #chosen; // a class's name, or ERASER
  #isRenaming = false;
  #queue = Promise.resolve(); // changes reach the server in the order in which they were made
  #waiting = 0;

  constructor(slide, view, layers) {
    Object.assign(this, { slide, view, layers, marks: L.layerGroup(), renderer: L.canvas() });
    byId("new-class").addEventListener("submit", (event) => {
      event.preventDefault();
      const name = byId("class-name").value;
      byId("class-name").value = "";
      this.#chosen = name; // a click need not wait for the server
      this.#send(async () => {
        const answer = await ask(address("classes", slide), { name });
        if (this.#chosen === name) this.#chosen = answer.named;
        return answer;
      });
    });
    byId("save").addEventListener("click", () => this.#save());
    addEventListener("focus", () => this.isActive && this.#refresh()); // another tab may have marked
  }

  setActive(isActive) {
    if (isActive && !this.isActive) this.#refresh();
    this.isActive = isActive;
    this.view.map[isActive ? "addLayer" : "removeLayer"](this.marks);
    this.view.map.doubleClickZoom[isActive ? "disable" : "enable"]();
  }

  choose(row) {
    this.mark([row], (label) => this.#classes.some((each) => each.name === label && each.rows.includes(row)));
  }

  mark(rows, hasIt = () => false) {
    const chosen = this.#chosen, colour = this.#classes.find((each) => each.name === chosen)?.colour;
    if (chosen === undefined || rows.length > this.mostAtOnce) {
      const tooMany = `That area has ${counted(rows.length, "patch", "patches")}. Mark up to ${this.mostAtOnce} at once.`;
      say("teach-problem", chosen === undefined ? "Name a class first." : tooMany);
      return chosen === undefined && byId("class-name").focus();
    }
    if (colour && !hasIt(chosen)) this.#draw(rows, colour);
    this.#send(() => ask(address("marks", this.slide), { rows, label: hasIt(chosen) ? ERASER : chosen }), true);
  }

  press(key) {
    if (key !== "e" && !(/^[1-9]$/.test(key) && this.#classes[key - 1])) return;
    this.#chosen = key === "e" ? ERASER : this.#classes[key - 1].name;
    this.#list();
  }

  #refresh() {
    this.#send(() => ask(address("marks", this.slide)));
  }

  #send(request, changesMarks = false) {
    const taught = () => JSON.stringify(this.#classes.map(({ name, count, rows }) => [name, count, rows]));
    this.#waiting++;
    this.#queue = this.#queue.then(async () => {
      const before = taught();
      try {
        const { classes, problems, mostAtOnce } = await request();
        [this.#classes, this.mostAtOnce] = [classes, mostAtOnce];
        say("teach-problem", problems.join(" "));
      } catch (error) {
        say("teach-problem", changesMarks ? `That mark was not saved. ${error.message}` : error.message);
      }
      this.isStale ||= taught() !== before;
      if (--this.#waiting) return;
      if (this.#chosen !== ERASER && !this.#classes.some(({ name }) => name === this.#chosen)) this.#chosen = this.#classes[0]?.name;
      this.marks.clearLayers();
      for (const { rows, colour } of this.#classes) this.#draw(rows, colour);
      this.#list();
      if (this.isStale && (this.layers.name === this.layer || (changesMarks && !this.layers.name))) this.layers.show(this.layer);
      this.isStale = false;
    });
  }

  #draw(rows, colour) {
    const squares = rows.map((row) => {
      const bounds = this.view.boundsOfPatch(row).pad(-0.08);
      return [[bounds.getSouthWest(), bounds.getNorthWest(), bounds.getNorthEast(), bounds.getSouthEast()]];
    });
    const common = { renderer: this.renderer, interactive: false, fill: false, smoothFactor: 0 };
    this.marks.addLayer(L.polygon(squares, { ...common, color: "#fff", weight: 6 }));
    this.marks.addLayer(L.polygon(squares, { ...common, color: colour, weight: 3 }));
  }

  /** Puts a field in the place of the class's row. Enter or a click elsewhere renames, and Escape does not. */
  #rename(name, row) {
    const field = element("input", { value: name, maxLength: 60, ariaLabel: `New name for ${name}`, autocomplete: "off" });
    const finish = (newName) => {
      if (!this.#isRenaming) return;
      this.#isRenaming = false;
      if (newName === name) return this.#list();
      this.#send(async () => {
        const answer = await ask(address("classes", this.slide), { name, new_name: newName }, "PATCH");
        if (this.#chosen === name) this.#chosen = answer.named;
        return answer;
      });
    };
    field.onblur = () => finish(field.value);
    field.onkeydown = ({ key, isComposing }) => {
      if (!isComposing && (key === "Enter" || key === "Escape")) finish(key === "Enter" ? field.value : name);
    };
    this.#isRenaming = true;
    row.replaceWith(field);
    field.focus();
    field.select();
  }

  #list() {
    if (this.#isRenaming) return;
    const hadFocus = byId("classes").contains(document.activeElement);
    const choice = (name, key, ...parts) => element(
      "label", {},
      element("input", { type: "radio", name: "class", className: "unseen", checked: name === this.#chosen, onchange: () => (this.#chosen = name) }),
      ...parts,
      key && element("kbd", {}, key),
    );
    const rows = this.#classes.map(({ name, colour, count, slides }, at) => choice(
      name, at < 9 && `${at + 1}`, swatch(colour), element("span", { className: "clipped" }, name),
      count
        ? element("span", { className: "quiet" }, counted(count, "mark") + (slides > 1 ? ` in ${slides} slides` : ""))
        : element("button", { className: "bare", onclick: () => this.#send(() => ask(address("classes", this.slide), { name }, "DELETE")) }, "Remove"),
      element("button", { className: "bare rename", title: "Rename", ariaLabel: `Rename ${name}`, onclick: ({ target }) => this.#rename(name, target.parentNode) }),
    ));
    if (rows.length) rows.push(choice(ERASER, "e", swatch("none"), element("span", { className: "clipped" }, "Eraser")));
    byId("classes").replaceChildren(...rows);
    if (hadFocus) byId("classes").querySelector(":checked")?.focus();
    byId("save").disabled = this.#classes.filter(({ count }) => count).length < 2;
  }

  async #save() {
    const line = (className, ...parts) => element("p", { className }, ...parts);
    byId("save").disabled = true;
    byId("saved").replaceChildren(line("quiet", "Training…"));
    try {
      await this.#queue;
      const { classifier, accuracy, auc, folds, warnings } = await ask(address("classifier"), {});
      byId("saved").replaceChildren(
        line("", "Saved as ", element("code", {}, classifier), " ", element("a", { href: address("classifier") }, "Download")),
        folds ? line("", `On slides that it had not seen: accuracy ${accuracy.toFixed(2)}, AUC ${auc.toFixed(2)}.`) : "",
        ...warnings.map((each) => line("quiet", each)),
      );
    } catch (error) {
      byId("saved").replaceChildren(line("notice", error.message));
    }
    this.#refresh(); // a class without marks has moved to the end
  }
}
