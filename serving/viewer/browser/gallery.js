// Patches as pictures, each a link to its place.
import { element, picture } from "./elements.js";
import { address } from "./server.js";
import { linkTo } from "./view_state.js";

export function patchPicture({ slide, version, row, isPlaced }) {
  if (!isPlaced) return element("span", { className: "missing" }, "no picture");
  return picture(address(`patches/${row}`, { name: slide, version }), "out of reach");
}

export function linkToPatch(link, patch, state) {
  return patch.isPlaced ? linkTo(link, patch.slide, { ...state, at: patch.row + 1 }) : link;
}

export function hitCard(hit, state) {
  const card = element(
    "a",
    { className: "hit", title: `${hit.slide}:${hit.place}` },
    element("span", { className: "frame" }, patchPicture(hit), element("b", {}, hit.similarity.toFixed(2))),
    element("span", { className: "clipped" }, hit.isPlaced ? hit.slide : hit.place),
  );
  return linkToPatch(card, hit, state);
}
