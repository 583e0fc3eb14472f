// Where a slide's patches lie, in level-0 pixels. A patch is known by its row, and -1 is none.
import { unpacked } from "./server.js";

export class Patches {
  constructor(slide) {
    Object.assign(this, { corners: unpacked(slide.corners, Float32Array), side: slide.side, count: slide.patches });
  }

  corner(row) {
    return [this.corners[2 * row], this.corners[2 * row + 1]];
  }

  /** Calls `visit(row, x, y)` for each patch that reaches into the area. */
  within(left, top, right, bottom, visit) {
    const { corners, side, count } = this;
    for (let row = 0; row < count; row++) {
      const x = corners[2 * row], y = corners[2 * row + 1];
      if (x <= right && y <= bottom && x + side > left && y + side > top) visit(row, x, y);
    }
  }

  /** Of those that hold the point, the one whose centre is nearest. */
  at(x, y) {
    let best = -1, least = Infinity;
    this.within(x, y, x, y, (row, left, top) => {
      const distance = Math.hypot(left + this.side / 2 - x, top + this.side / 2 - y);
      if (distance < least) [best, least] = [row, distance];
    });
    return best;
  }

  /** Those whose centres are in the area. */
  centredIn(left, top, right, bottom) {
    const rows = [], half = this.side / 2;
    this.within(left, top, right, bottom, (row, x, y) => {
      if (x + half >= left && x + half <= right && y + half >= top && y + half <= bottom) rows.push(row);
    });
    return rows;
  }
}
