"use strict";

const PATCH = 224;
const MOST_ACROSS = 12;
const byId = (id) => document.getElementById(id);
const say = (text) => { byId("message").textContent = text; };
let headers = {};
let latest = 0; // a slow reply must not be drawn over a later image

async function refresh() {
  const reply = await fetch(".", { headers });
  if (reply.status === 401) return say("That is not the service's token.");
  if (!reply.ok) throw new Error(`The service answered ${reply.status}.`); // a proxy's, during a restart
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  byId("service").replaceWith(page.getElementById("service"));
}

// The first three principal components, by power iteration on the patches' inner products.
function principalColours(vectors) {
  const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
  const mean = vectors[0].map((_, i) => vectors.reduce((sum, vector) => sum + vector[i], 0) / vectors.length);
  const centred = vectors.map((vector) => vector.map((value, i) => value - mean[i]));
  let products = centred.map((a) => centred.map((b) => dot(a, b)));
  const noise = 1e-6 * Math.max(1e-6, ...products.map((row, i) => row[i]));
  let widest = 0;
  const channels = [0, 1, 2].map(() => {
    let scores = vectors.map((_, i) => Math.sin(i + 1));
    let weight = 0;
    for (let round = 0; round < 100; round++) {
      const next = products.map((row) => dot(row, scores));
      weight = Math.hypot(...next);
      if (weight < noise) return scores.map(() => 130);
      scores = next.map((value) => value / weight);
    }
    products = products.map((row, i) => row.map((value, j) => value - weight * scores[i] * scores[j]));
    scores = scores.map((value) => value * Math.sqrt(weight));
    const low = Math.min(...scores), high = Math.max(...scores);
    widest = Math.max(widest, high - low);
    const span = Math.max(high - low, widest / 3); // a faint component must not be stretched into a strong colour
    return scores.map((value) => Math.round(130 + 200 * (value - (low + high) / 2) / span));
  });
  return vectors.map((_, i) => `rgb(${channels.map((channel) => channel[i])})`);
}

function paint(id, source, width, height) {
  const context = Object.assign(byId(id), { width, height }).getContext("2d");
  context.drawImage(source, 0, 0, width, height);
  return context;
}

async function show(file) {
  const turn = ++latest;
  byId("result").hidden = true;
  const image = await createImageBitmap(file).catch(() => { throw new Error(`This browser cannot open ${file.name}.`); });
  if (turn !== latest) return;
  const scale = Math.min(1, MOST_ACROSS * PATCH / Math.max(image.width, image.height));
  const [width, height] = [image.width, image.height].map((side) => Math.round(side * scale));
  const origins = [];
  for (let y = 0; y + PATCH <= height; y += PATCH) {
    for (let x = 0; x + PATCH <= width; x += PATCH) origins.push({ x_origin: x, y_origin: y });
  }
  if (!origins.length) throw new Error(`At ${width} x ${height}, the image is smaller than a patch of 224 x 224.`);
  say(`Embedding ${origins.length} patches…`);
  // The canvas is sent, not the file: a browser turns an image by its EXIF tag, and the service does not.
  const pixels = paint("image", image, width, height).canvas.toDataURL("image/jpeg", 0.95);
  const body = JSON.stringify({ instances: [{ raw_image_bytes: pixels, patch_coordinates: origins }] });
  const reply = await (await fetch("predict", { method: "POST", headers, body })).json();
  if (turn !== latest) return;
  const { error, result } = reply.predictions?.[0] ?? reply;
  if (error) throw new Error(error.description);
  const context = paint("colours", image, width, height);
  principalColours(result.patch_embeddings.map((each) => each.embedding_vector)).forEach((colour, i) => {
    context.fillStyle = colour;
    context.fillRect(origins[i].x_origin, origins[i].y_origin, PATCH, PATCH);
  });
  byId("result").hidden = false;
  const shrunk = scale < 1 ? ` The image was shrunk to ${width} x ${height}.` : "";
  say(`${origins.length} patches. Those with similar embeddings have similar colours.${shrunk}`);
}

const report = (error) => say(error.message);
byId("file").addEventListener("change", ({ target }) => target.files[0] && show(target.files[0]).catch(report));
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  event.preventDefault();
  if (event.dataTransfer.files[0]) show(event.dataTransfer.files[0]).catch(report);
});
addEventListener("submit", (event) => {
  event.preventDefault();
  headers = { Authorization: `Bearer ${byId("token").value.trim()}` };
  say("");
  refresh().catch(report);
});
setInterval(() => ["", "READY"].includes(byId("service").dataset.state) || refresh().catch(() => {}), 1000);
