// /view: every slide of the folder.
import { embedImage, lastImage, onImage } from "./dropped_images.js";
import { bars, byId, counted, element, picture, say } from "./elements.js";
import { hitCard } from "./gallery.js";
import { address, ask, slideLink, turns } from "./server.js";
import { remember, viewState } from "./view_state.js";

const CONTROLS = ["filter", "show", "order"], MOST_KEYS = 3;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const folded = (text) => text.normalize("NFKC").toLowerCase();
const report = (error) => say("problem", error.message);
const nextSearch = turns();
let items = [];

function slideItem(slide, hasClassifier) {
  const { name, patches, warnings, isTiles } = slide, scores = element("div", { className: "scores" });
  const card = element(
    "a",
    { className: "card", ...(!isTiles && { href: slideLink(name, hasClassifier && { layer: "classifier-0" }) }) },
    element("span", { className: "frame" }, isTiles ? "Cut tiles" : picture(address("thumbnails/small", slide), "No thumbnail")),
    element("h2", { className: "clipped", title: name }, name),
    element("p", { className: "quiet" }, counted(patches, "patch", "patches")),
    scores,
    ...warnings.map((each) => element("p", { className: "warning", title: each }, each)),
  );
  return { ...slide, card, scores, values: {}, kind: warnings.length && "warned", text: [name, ...warnings].join("\n") };
}

function failureItem({ name, problem }) {
  const card = element(
    "div",
    { className: "card failed" },
    element("span", { className: "frame" }, "Failed"),
    element("h2", { className: "clipped", title: name }, name),
    element("p", {}, problem),
  );
  return { name, patches: 0, card, values: {}, kind: "failed", text: `${name}\n${problem}` };
}

function arrange() {
  const [filter, show, order] = CONTROLS.map((id) => byId(id).value), words = folded(filter).split(/\s+/);
  const rank = (item) => (item.kind === "failed" ? -2 : order === "patches" ? item.patches : item.values[order] ?? -1);
  const shown = items
    .filter((item) => (!show || item.kind === show) && words.every((word) => folded(item.text).includes(word)))
    .sort((one, other) => rank(other) - rank(one) || byName(one.name, other.name));
  byId("cards").replaceChildren(...shown.map((item) => item.card));
  byId("nothing").hidden = shown.length > 0 || !items.length;
  remember({ filter, show, order });
}

/** One slide at a time, since each is read whole. */
async function addScores(classifiers) {
  for (const item of items.filter((each) => each.scores)) {
    const found = await ask(address("scores", item)).catch((error) => [{ problem: error.message }]);
    found.forEach(({ values, problem }, number) => {
      if (problem) return item.scores.append(element("p", { className: "warning", title: problem }, problem));
      const { name, classes } = classifiers[number], keys = classes.map((each, at) => ({ ...each, value: values[at] }));
      const best = [...keys].sort((one, other) => other.value - one.value).slice(0, MOST_KEYS);
      values.forEach((value, at) => (item.values[`${number}-${at}`] = value));
      item.text += `\n${best[0].name}`;
      if (classifiers.length > 1) item.scores.append(element("p", { className: "quiet clipped" }, name));
      item.scores.append(bars(keys.filter((each) => best.includes(each))));
    });
    if (byId("order").value || byId("filter").value) arrange();
  }
}

async function search(file) {
  const isLatest = nextSearch();
  [byId("found").hidden, byId("problem").hidden] = [false, true];
  say("found-title", `Embedding ${file.name}… The first image waits for the encoder.`);
  say("doubts", "");
  byId("gallery").replaceChildren();
  try {
    await embedImage(file);
    const { vector, warnings } = lastImage(), { hits } = await ask(address("nearest"), { vector });
    if (!isLatest()) return;
    say("found-title", `Most like ${file.name}`);
    say("doubts", warnings.join(" "));
    byId("gallery").replaceChildren(...hits.map((hit) => hitCard(hit, { like: "image", layer: "similarity" })));
  } catch (error) {
    byId("found").hidden = true;
    report(error);
  }
}

async function start() {
  const { name, slides, failures, classifiers, encoder, scale, problem, caution } = await ask(address("cohort"));
  document.title = `${name} · pathembed`;
  say("name", name);
  say("problem", problem);
  say("caution", classifiers.length ? caution : "");
  const patches = counted(slides.reduce((sum, each) => sum + each.patches, 0), "patch", "patches");
  const totals = [counted(slides.length, "slide"), patches, failures.length && `${failures.length} failed`];
  items = [...slides.map((each) => slideItem(each, classifiers.length)), ...failures.map(failureItem)];
  [byId("empty").hidden, byId("filters").hidden] = [items.length > 0, !items.length];
  if (!items.length) return;
  byId("summary").append(
    element("strong", {}, totals.filter(Boolean).join(" · ")),
    element("span", { className: "quiet" }, encoder && `${encoder}, ${scale}`),
  );
  classifiers.forEach((classifier, number) => classifier.classes.forEach((each, at) => {
    byId("order").append(element("option", { value: `${number}-${at}` }, `${classifier.name}: most ${each.name} first`));
  }));
  for (const id of CONTROLS) {
    byId(id).value = viewState()[id] ?? "";
    byId(id).addEventListener("input", arrange);
  }
  arrange();
  if (classifiers.length) await addScores(classifiers);
}

onImage(search);
byId("close").addEventListener("click", () => (byId("found").hidden = true));
start().catch(report);
