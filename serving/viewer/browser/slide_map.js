// The slide as a Leaflet map. Latitude is y and longitude is x, in level-0 pixels, and zoom 0 shows each as one pixel.
import { byId, say } from "./elements.js";
import * as L from "./leaflet.js";
import { address, ask } from "./server.js";
import { remember } from "./view_state.js";

export const MOST_ZOOM = 2;
const PIXELS = { ...L.CRS.Simple, transformation: new L.Transformation(1, 0, 1, 0) };
const PATCHES_IN_VIEW = 6, MARGIN = 24;
const isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;

export const boundsOf = ([width, height]) => L.latLngBounds([0, 0], [height, width]);

export class SlideMap {
  #outlines = {};

  constructor(slide, patches) {
    Object.assign(this, { slide, patches, bounds: boundsOf(slide.size) });
    this.map = L.map("map", {
      crs: PIXELS, minZoom: -20, maxZoom: MOST_ZOOM, zoomSnap: 0, wheelPxPerZoomLevel: 80, wheelDebounceTime: 20,
      zoomControl: false, attributionControl: false, boxZoom: false, keyboardPanDelta: 120, zoomAnimation: !isCalm,
    });
    this.map.createPane("thumbnail").style.zIndex = 150;
    this.map.createPane("layer").style.zIndex = 300;
    this.map.on("moveend", () => {
      const { lat, lng } = this.map.getCenter();
      remember({ x: lng.toFixed(), y: lat.toFixed(), zoom: this.map.getZoom().toFixed(2) });
    });
    this.map.on("dragend", () => this.#keepInSight());
    new ResizeObserver(() => this.#measure()).observe(byId("map"));
    this.#measure();
    byId("zoom-in").addEventListener("click", () => this.map.zoomIn());
    byId("zoom-out").addEventListener("click", () => this.map.zoomOut());
    byId("fit").addEventListener("click", () => this.showAll());
    this.#addPixels().catch((error) => say("problem", error.message));
  }

  /** `at` counts patches from 1. */
  follow({ x, y, zoom, at }) {
    const row = at - 1, isPatch = Number.isInteger(row) && row >= 0 && row < this.patches.count;
    this.outline("visited", isPatch ? row : -1);
    if ([x, y, zoom].every((each) => Number.isFinite(+each))) this.map.setView([+y, +x], +zoom);
    else if (isPatch) this.#visit(row);
    else this.showAll();
  }

  showAll() {
    this.map.setView(this.bounds.getCenter(), this.wholeZoom);
  }

  boundsOfPatch(row) {
    const [x, y] = this.patches.corner(row), { side } = this.patches;
    return L.latLngBounds([y, x], [y + side, x + side]);
  }

  /** There is one outline of each kind. It has two lines, so that it shows on any colour. */
  outline(kind, row) {
    this.#outlines[kind]?.remove();
    if (row < 0) return;
    const line = (part) => L.rectangle(this.boundsOfPatch(row), { className: `${part} ${kind}`, interactive: false, fill: false });
    this.#outlines[kind] = L.layerGroup([line("halo"), line("line")]).addTo(this.map);
  }

  #visit(row) {
    const { x, y } = this.map.getSize(), centre = this.boundsOfPatch(row).getCenter();
    const zoom = Math.min(0, Math.log2(Math.min(x, y) / (PATCHES_IN_VIEW * this.patches.side)));
    if (this.map.getZoom() === undefined || isCalm) this.map.setView(centre, zoom);
    else this.map.flyTo(centre, zoom, { duration: 0.7 });
  }

  #measure() {
    this.map.invalidateSize();
    const { x, y } = this.map.getSize(), [width, height] = this.slide.size;
    const room = (side) => Math.max(side - 2 * MARGIN, MARGIN);
    this.wholeZoom = Math.min(MOST_ZOOM, Math.log2(Math.min(room(x) / width, room(y) / height)));
    this.map.options.minZoom = this.wholeZoom - 1;
  }

  #keepInSight() {
    if (!this.map.getBounds().intersects(this.bounds)) this.map.panTo(this.bounds.getCenter());
  }

  /** The thumbnail lies under the tiles, so there is a picture at once, and one if the slide is out of reach. */
  async #addPixels() {
    const { slide, map } = this, extent = slide.thumbnailExtent;
    if (extent) L.imageOverlay(address("thumbnails/large", slide), boundsOf(extent), { pane: "thumbnail" }).addTo(map);
    const { problem } = await ask(address("pixels", slide));
    if (problem) return say("problem", extent ? `Only the thumbnail can be shown. ${problem}` : problem);
    this.hasPixels = true;
    map.fire("pixels");
    this.#tiles().addTo(map);
  }

  #tiles() {
    const { slide } = this, finer = devicePixelRatio > 1.25 ? 1 : 0, side = slide.tileSide / 2 ** finer;
    const tiles = L.tileLayer("", {
      tileSize: side, bounds: this.bounds, minZoom: -20, maxZoom: MOST_ZOOM, updateWhenZooming: false,
      minNativeZoom: -slide.coarsestZoom - finer, maxNativeZoom: -finer, updateWhenIdle: false,
    });
    let isAsking = false;
    tiles.getTileUrl = ({ x, y, z }) => address(`tiles/${-z - finer}/${x}/${y}`, slide);
    tiles.on("tileload", ({ tile }) => { // those at the edges are smaller
      tile.style.width = `${tile.naturalWidth / 2 ** finer}px`;
      tile.style.height = `${tile.naturalHeight / 2 ** finer}px`;
    });
    tiles.on("loading", () => isAsking || say("problem", ""));
    tiles.on("tileerror", async ({ coords: { x, y, z } }) => {
      if (isAsking) return;
      isAsking = true;
      const asked = ask(address("pixels", slide, { halvings: -z - finer, x, y }));
      const { problem } = await asked.catch((error) => ({ problem: error.message }));
      say("problem", `Part of the slide cannot be shown. ${problem ?? "Reload the page."}`);
      isAsking = false;
    });
    return tiles;
  }
}
