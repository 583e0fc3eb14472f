// The tool that finds a patch's or an image's like.
import { embedImage, lastImage, onImage } from "./dropped_images.js";
import { byId, element, say } from "./elements.js";
import { hitCard, linkToPatch, patchPicture } from "./gallery.js";
import { address, ask, turns } from "./server.js";
import { remember } from "./view_state.js";

export class Finder {
  #like = ""; // NAME:PLACE, as `search --like` takes it; or "image"
  #row = -1;
  #nextTurn = turns();

  constructor(slide, view, layers, comeForward) {
    Object.assign(this, { slide, view, layers });
    onImage((file) => {
      comeForward();
      this.#embed(file);
    });
    byId("forget").addEventListener("click", () => this.#ask(""));
    byId("other-slides").addEventListener("change", ({ target }) => {
      remember({ elsewhere: target.checked && "1" });
      this.#search();
    });
  }

  get layer() {
    return this.#like && "similarity";
  }

  setActive(isActive) {
    this.isActive = isActive;
    this.view.outline("chosen", isActive ? this.#row : -1);
  }

  follow({ like = "", elsewhere }) {
    const isSame = like === this.#like && Boolean(elsewhere) === byId("other-slides").checked;
    byId("other-slides").checked = Boolean(elsewhere);
    if (!isSame) this.#take(like);
  }

  choose(row) {
    this.view.outline("chosen", row);
    this.#ask(`${this.slide.name}:#${row}`);
  }

  press(key) {
    if (key === "Escape") this.#ask("");
  }

  #ask(like) {
    remember({ like, at: null });
    this.view.outline("visited", -1);
    this.#take(like);
    if (like || this.layers.name === "similarity") this.layers.show(this.layer);
  }

  #take(like) {
    const colon = like.lastIndexOf(":"), image = like === "image" && lastImage();
    this.#like = like;
    this.layers.query = image ? image.query : colon > 0 ? { slide: like.slice(0, colon), place: like.slice(colon + 1) } : null;
    this.#search();
    if (like && !this.layers.query) say("find-problem", "This link was made with an image that is not at hand. Drop it here.");
  }

  async #search() {
    const isLatest = this.#nextTurn(), asked = this.layers.query;
    say("find-problem", "");
    if (!asked) return this.#showNothing();
    byId("gallery").ariaBusy = true;
    try {
      const found = await ask(address("nearest"), { ...asked, other_slides: byId("other-slides").checked });
      if (isLatest()) this.#show(found);
    } catch (error) {
      if (isLatest()) this.#showNothing(error.message);
    }
  }

  async #embed(file) {
    const isLatest = this.#nextTurn();
    this.#showNothing();
    byId("invitation").hidden = true;
    say("find-message", `Embedding ${file.name}… The first image waits for the encoder.`);
    try {
      await embedImage(file);
      if (isLatest()) this.#ask("image");
    } catch (error) {
      if (isLatest()) this.#showNothing(error.message);
    }
  }

  #showNothing(problem) {
    [byId("invitation").hidden, byId("query").hidden, byId("gallery").ariaBusy] = [false, true, false];
    byId("gallery").replaceChildren();
    say("find-message", "");
    say("find-problem", problem);
    this.view.outline("chosen", (this.#row = -1));
  }

  #show({ query, hits }) {
    const image = !query && lastImage();
    if (query?.isPlaced) remember({ like: (this.#like = `${query.slide}:${query.place}`) });
    this.#row = query?.slide === this.slide.name ? query.row : -1;
    this.setActive(this.isActive);
    [byId("invitation").hidden, byId("query").hidden, byId("elsewhere").hidden] = [true, false, !query];
    say("query-name", query ? query.slide : image.name);
    say("query-place", query ? `Patch at ${query.place.replace(",", ", ")}` : "Your image, taken as one patch");
    say("find-message", image ? image.warnings.join(" ") : !hits.length && "There is no other patch to compare with." || "");
    const preview = image?.preview && element("img", { src: image.preview, alt: "" });
    const frame = element("a", { className: "frame", ariaLabel: "The query" }, query ? patchPicture(query) : preview);
    byId("query-picture").replaceChildren(query ? linkToPatch(frame, query) : frame);
    byId("gallery").replaceChildren(...hits.map((hit) => hitCard(hit)));
    byId("gallery").ariaBusy = false;
  }
}
