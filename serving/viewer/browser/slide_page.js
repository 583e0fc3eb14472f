// /view/NAME: puts the map, its layers and its two tools together.
import { byId, counted, element, say } from "./elements.js";
import { Finder } from "./finder.js";
import { Layers } from "./layers.js";
import { addOverview, addScaleBar } from "./map_controls.js";
import { Patches } from "./patches.js";
import { onPointing } from "./pointing.js";
import { address, ask } from "./server.js";
import { SlideMap } from "./slide_map.js";
import { Teacher } from "./teacher.js";
import { linkTo, remember, viewState } from "./view_state.js";

function describe(slide) {
  const [width, height] = slide.size.map((side) => side * (slide.mpp ? slide.mpp / 1000 : 1));
  const extent = slide.mpp ? `${width.toFixed(1)} × ${height.toFixed(1)} mm` : `${width} × ${height} pixels`;
  say("facts", `${extent} · ${counted(slide.patches, "patch", "patches")}`);
  const warnings = byId("warnings");
  warnings.hidden = !slide.warnings.length;
  warnings.firstChild.textContent = counted(slide.warnings.length, "warning");
  warnings.lastChild.append(...slide.warnings.map((each) => element("li", {}, each)));
  for (const id of ["previous", "next"].filter((each) => slide[each])) {
    linkTo(byId(id), slide[id]).title = slide[id];
  }
}

async function start() {
  const slide = await ask(address("slide", { name: byId("name").dataset.name }));
  const patches = new Patches(slide), view = new SlideMap(slide, patches), layers = new Layers(slide, view, patches);
  const tools = { find: new Finder(slide, view, layers, () => use("find")), teach: new Teacher(slide, view, layers) };
  let tool;

  function use(name) {
    tool = tools[name];
    for (const each in tools) {
      byId(each).hidden = each !== name;
      byId(`${each}-tab`).ariaSelected = each === name;
      tools[each].setActive(each === name);
    }
    remember({ tool: name === "teach" && name });
  }

  function follow() {
    const state = viewState();
    use(state.tool === "teach" ? "teach" : "find");
    view.follow(state);
    tools.find.follow(state);
    layers.follow(state);
  }

  describe(slide);
  follow();
  addScaleBar(view, slide);
  addOverview(view, slide);
  onPointing(view, patches, {
    hover: (row) => say("readout", row < 0 ? "" : layers.describe(row)),
    choose: (row) => tool.choose(row),
    takesAreas: () => tool === tools.teach,
    chooseArea: (rows) => tools.teach.mark(rows),
  });
  for (const name in tools) {
    byId(`${name}-tab`).addEventListener("click", () => {
      use(name);
      layers.show(tool.layer);
    });
  }
  addEventListener("hashchange", follow);
  addEventListener("keydown", (event) => {
    const isTyping = event.target.matches?.("input:not([type=radio], [type=checkbox]), select");
    if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key === "0") view.showAll();
    else tool.press(event.key);
  });
}

start().catch((error) => say("problem", error.message));
