// The choice of what lies over the slide, with its legend and its opacity.
import { bars, byId, element, say, swatch } from "./elements.js";
import * as L from "./leaflet.js";
import { PatchLayer } from "./patch_layer.js";
import { address, ask, turns, unpacked } from "./server.js";
import { boundsOf } from "./slide_map.js";
import { remember } from "./view_state.js";

const TISSUE = "#0072b2", INK = "#ffbe00", TISSUE_RGBA = 0xa0b27200;
const NAMES = { "": "None", tissue: "Tissue", embedding: "Embedding", clusters: "Clusters", similarity: "Similarity", taught: "Taught" };

export class Layers {
  name = "";
  query = null; // what the similarity is to
  #shown = {};
  #nextTurn = turns();

  constructor(slide, view, patches) {
    Object.assign(this, { slide, map: view.map, patches, painter: new PatchLayer(patches, view.bounds).addTo(view.map) });
    this.names = { ...NAMES, ...Object.fromEntries(slide.classifiers.map(({ name }, at) => [`classifier-${at}`, name])) };
    for (const [value, text] of Object.entries(this.names)) {
      const choice = element("input", { type: "radio", name: "layer", className: "unseen", value, onchange: () => this.show(value) });
      byId("choices").append(element("label", { className: "clipped" }, choice, text));
    }
    byId("class-shown").addEventListener("change", ({ target }) => this.show(target.value));
    byId("opacity").addEventListener("input", () => this.#fade());
    byId("opacity").addEventListener("change", ({ target }) => remember({ opacity: target.value }));
  }

  follow({ layer = "", opacity }) {
    if (opacity) byId("opacity").value = opacity;
    this.#fade();
    this.show(layer);
  }

  /** A classifier's layer is classifier-N, or classifier-N-K for one class. */
  async show(name) {
    const [, choice, number] = /^(classifier-(\d+))(?:-\d+)?$/.exec(name) ?? [name, name];
    if (!Object.hasOwn(this.names, choice)) return this.show("");
    const isLatest = this.#nextTurn();
    this.name = name;
    remember({ layer: name });
    for (const each of byId("choices").querySelectorAll("input")) each.checked = each.value === choice;
    const chosen = byId("choices").querySelector(":has(:checked)"); // on a narrow screen, the row scrolls
    byId("choices").scrollLeft = chosen.offsetLeft + chosen.offsetWidth - byId("choices").clientWidth;
    this.#offerClasses(this.slide.classifiers[number], choice);
    byId("layers").ariaBusy = true;
    if (name && byId("about-layer").hidden) this.#draw({ note: "Working…" });
    const layer = await this.#load(name).catch((error) => ({ problem: error.message }));
    if (!isLatest()) return;
    byId("layers").ariaBusy = false;
    this.#draw(layer);
  }

  describe(row) {
    const { keys, labels, values } = this.#shown;
    return [this.patches.corner(row).map(Math.round).join(", "), keys?.[labels?.[row]]?.name, values?.[row].toFixed(2)]
      .filter(Boolean).join(" · ");
  }

  async #load(name) {
    if (!name) return {};
    if (name === "tissue") return this.#tissue();
    if (name === "similarity" && !this.query) return { note: "Click a patch, or drop an image." };
    const layer = await ask(address(`layers/${name}`, this.slide), name === "similarity" ? this.query : undefined);
    for (const [part, Type] of Object.entries({ colours: Uint32Array, labels: Uint16Array, values: Float32Array })) {
      layer[part] &&= unpacked(layer[part], Type);
    }
    return layer;
  }

  #tissue() {
    if (this.slide.hasMasks) return { hasMasks: true, swatches: { Tissue: TISSUE, "Dropped as ink": INK } };
    const colours = new Uint32Array(this.patches.count).fill(TISSUE_RGBA);
    return { colours, swatches: { "Embedded patches": TISSUE }, note: "The folder has no outline of this slide’s tissue and ink." };
  }

  #draw(layer) {
    const { colours, hasMasks, swatches, keys, scale, note, problem } = (this.#shown = layer);
    this.painter.setColours(colours);
    say("readout", ""); // it was of the layer before
    byId("map").classList.toggle("greyed", Boolean(colours) && !["similarity", "tissue"].includes(this.name));
    this.masks?.remove();
    if (hasMasks) {
      this.masks ??= L.imageOverlay(address("masks", this.slide), boundsOf(this.slide.thumbnailExtent), { pane: "layer" });
      this.masks.addTo(this.map);
    }
    const named = Object.entries(swatches ?? {}).flatMap(([name, colour]) => [swatch(colour), element("span", {}, name)]);
    byId("about-layer").hidden = !this.name;
    byId("legend").replaceChildren(...[
      swatches && element("div", { className: "row" }, ...named),
      keys?.length && bars(keys),
      scale && ramp(scale),
      note && element("p", { className: "quiet" }, note),
      problem && element("p", { className: "notice" }, problem),
    ].filter(Boolean));
  }

  #offerClasses(classifier, choice) {
    const select = Object.assign(byId("class-shown"), { hidden: !classifier });
    if (!classifier) return;
    const options = classifier.classes.map(({ name }, at) => element("option", { value: `${choice}-${at}` }, `Probability of ${name}`));
    select.replaceChildren(element("option", { value: choice }, "Likeliest class"), ...options);
    select.value = this.name;
  }

  #fade() {
    const opacity = byId("opacity").value / 100;
    this.map.getPane("layer").style.opacity = opacity;
    byId("map").style.setProperty("--grey", Math.min(1, 1.5 * opacity));
  }
}

function ramp({ ends, colours }) {
  const [low, high] = ends.map((each) => element("span", { className: "figure" }, each.toFixed(2)));
  const strip = element("span", { className: "ramp", style: { background: `linear-gradient(90deg, ${colours})` } });
  return element("div", { className: "row" }, low, strip, high);
}
