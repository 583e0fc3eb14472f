// Turns the mouse, touch and keys on the map into patches.
import * as L from "./leaflet.js";

export function onPointing(view, patches, { hover, choose, takesAreas, chooseArea }) {
  const { map } = view, container = map.getContainer(), rowAt = ({ lat, lng }) => patches.at(lng, lat);
  let hovered = -1, area = null, hasDrawn = false;

  function hoverOver(row) {
    if (row === hovered) return;
    view.outline("hovered", (hovered = row));
    container.classList.toggle("on-patch", row >= 0);
    hover(row);
  }

  map.on("mousemove", ({ latlng }) => hoverOver(area ? -1 : rowAt(latlng)));
  map.on("mouseout zoomstart", () => hoverOver(-1));
  map.on("moveend", () => container.matches(".by-keys:focus") && hoverOver(rowAt(map.getCenter())));
  map.on("click", ({ latlng, originalEvent }) => {
    const row = rowAt(latlng), zooms = originalEvent.detail > 1 && map.doubleClickZoom.enabled();
    if (row >= 0 && !hasDrawn && !zooms) choose(row);
  });
  container.addEventListener("keyup", ({ key }) => /^(Tab|Arrow)/.test(key) && container.classList.add("by-keys"));
  container.addEventListener("keydown", ({ key }) => {
    const row = key === "Enter" ? rowAt(map.getCenter()) : -1;
    if (row >= 0) choose(row);
  });

  // Leaflet does not pan while Shift is held.
  container.addEventListener("pointerdown", (event) => {
    container.classList.remove("by-keys");
    hasDrawn = event.shiftKey && event.button === 0 && takesAreas();
    if (!hasDrawn) return;
    const start = map.mouseEventToLatLng(event), options = { className: "area", interactive: false };
    area = { start, box: L.rectangle([start, start], options).addTo(map) };
  });
  addEventListener("pointermove", (event) => area?.box.setBounds([area.start, map.mouseEventToLatLng(event)]));
  addEventListener("pointerup", () => {
    if (!area) return;
    const bounds = area.box.remove().getBounds();
    const rows = patches.centredIn(bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth());
    area = null;
    if (rows.length) chooseArea(rows);
  });
}
