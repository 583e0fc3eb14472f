// The scale bar and the overview.
import { byId } from "./elements.js";
import { address } from "./server.js";

const LONGEST_BAR = 130, OVERVIEW_SIDE = 168;

export function addScaleBar({ map }, { mpp }) {
  const update = () => {
    const unitsAPixel = (mpp ?? 1) / 2 ** map.getZoom(), most = LONGEST_BAR * unitsAPixel;
    const length = [5, 2, 1].map((each) => each * 10 ** Math.floor(Math.log10(most))).find((each) => each <= most);
    byId("scale").style.width = `${length / unitsAPixel}px`;
    byId("scale").textContent = !mpp ? `${length} px` : length >= 1000 ? `${length / 1000} mm` : `${length} µm`;
  };
  map.on("zoom zoomend", update);
  update();
}

export function addOverview(view, slide) {
  const { map } = view, box = byId("overview"), [image, frame] = box.children, [width, height] = slide.size;
  const percent = (part, whole) => `${(100 * part) / whole}%`;
  const shrink = Math.min(OVERVIEW_SIDE, map.getSize().x / 4) / Math.max(width, height);
  Object.assign(box.style, { width: `${width * shrink}px`, height: `${height * shrink}px` });
  const load = () => (image.src = address("thumbnails/small", slide));
  if (slide.thumbnailExtent || view.hasPixels) load();
  else map.once("pixels", load);

  const update = () => {
    const seen = map.getBounds(), [left, top] = [seen.getWest(), seen.getNorth()];
    box.classList.toggle("needed", !seen.contains(view.bounds));
    Object.assign(frame.style, {
      left: percent(left, width), top: percent(seen.getSouth(), height),
      width: percent(seen.getEast() - left, width), height: percent(top - seen.getSouth(), height),
    });
  };
  map.on("move zoom resize", update);
  update();

  const goTo = ({ clientX, clientY }) => {
    const { left, top } = box.getBoundingClientRect(), within = (value, most) => Math.max(0, Math.min(value, most));
    map.panTo([within((clientY - top) / shrink, height), within((clientX - left) / shrink, width)], { animate: false });
  };
  box.addEventListener("pointerdown", (event) => {
    box.setPointerCapture(event.pointerId);
    goTo(event);
  });
  box.addEventListener("pointermove", (event) => box.hasPointerCapture(event.pointerId) && goTo(event));
}
