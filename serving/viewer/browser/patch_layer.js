// Paints each patch in its colour, tile by tile. It writes pixels, since 100,000 fillRect calls take too long.
import * as L from "./leaflet.js";
import { MOST_ZOOM } from "./slide_map.js";

const SIDE = 512;

export const PatchLayer = L.GridLayer.extend({
  options: { pane: "layer", tileSize: SIDE, minZoom: -20, maxZoom: MOST_ZOOM, updateWhenZooming: false, updateWhenIdle: false },

  initialize(patches, bounds) {
    L.setOptions(this, { bounds });
    Object.assign(this, { patches, colours: null, canvases: new Map() });
    this.on("tileunload", ({ tile }) => this.canvases.delete(tile));
  },

  /** A Uint32Array of RGBA, or null. The tiles are painted in place, so that nothing flickers. */
  setColours(colours) {
    this.colours = colours;
    this.canvases.forEach((coords, canvas) => this.paint(canvas, coords));
  },

  createTile(coords) {
    const canvas = Object.assign(document.createElement("canvas"), { width: SIDE, height: SIDE });
    this.canvases.set(canvas, coords);
    if (this.colours) this.paint(canvas, coords);
    return canvas;
  },

  paint(canvas, { x: column, y: line, z }) {
    const { colours, patches } = this, scale = 2 ** z, span = SIDE / scale, left = column * span, top = line * span;
    const image = new ImageData(SIDE, SIDE), pixels = new Uint32Array(image.data.buffer);
    const edges = (start) => {
      const low = Math.round(start * scale), high = Math.max(low + 1, Math.round((start + patches.side) * scale));
      return [Math.max(low, 0), Math.min(high, SIDE)];
    };
    if (colours) patches.within(left, top, left + span, top + span, (row, x, y) => {
      const [x0, x1] = edges(x - left), [y0, y1] = edges(y - top);
      for (let at = y0; at < y1; at++) pixels.fill(colours[row], at * SIDE + x0, at * SIDE + x1);
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
  },
});
