// The view, kept in the URL's fragment so that it can be sent to someone.
import { asHash, slideLink } from "./server.js";

export const viewState = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export function remember(changes) {
  history.replaceState(null, "", location.pathname + asHash({ ...viewState(), ...changes }).replace(/#$/, ""));
}

/** Points a link at a slide. It takes along the layer, the query and the tool that are in use when it is followed. */
export function linkTo(link, name, state = {}) {
  const update = () => {
    const { layer, opacity, like, elsewhere, tool } = viewState();
    link.href = slideLink(name, { layer, opacity, like, elsewhere, tool, ...state });
  };
  link.onpointerdown = link.onfocus = link.onclick = update;
  update();
  return link;
}
