// Paints each patch in its colour, tile by tile. It writes pixels, since 100,000 fillRect calls take too long.
import * as L from "./leaflet.js";
import { MOST_ZOOM } from "./slide_map.js";

const SIDE = 512;
const distances = new Float64Array(SIDE * SIDE); // squared, from each pixel of a tile to its patch's centre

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

  /** Where patches overlap, a pixel shows the one that a click there chooses: that with the nearest centre. */
  paint(canvas, { x: column, y: line, z }) {
    const { colours, patches } = this, scale = 2 ** z, span = SIDE / scale, left = column * span, top = line * span;
    const image = new ImageData(SIDE, SIDE), pixels = new Uint32Array(image.data.buffer);
    const side = patches.side * scale, middle = side / 2 - 0.5, { min, max, round } = Math;
    distances.fill(Infinity);
    if (colours) patches.within(left, top, left + span, top + span, (row, x, y) => {
      const across = (x - left) * scale, down = (y - top) * scale, x0 = round(across), y0 = round(down);
      const x1 = min(SIDE, max(x0 + 1, round(across + side))), y1 = min(SIDE, max(y0 + 1, round(down + side)));
      for (let v = max(y0, 0); v < y1; v++) for (let u = max(x0, 0); u < x1; u++) {
        const at = v * SIDE + u, right = u - across - middle, below = v - down - middle, distance = right * right + below * below;
        if (distance >= distances[at]) continue;
        distances[at] = distance;
        pixels[at] = colours[row];
      }
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
  },
});
