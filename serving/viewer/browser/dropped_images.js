// An image that is dropped, pasted or chosen becomes a query.
import { byId } from "./elements.js";
import { address, ask } from "./server.js";

const KEY = "pathembed-image", SIDE = 224;

/** The latest image of this tab, which outlives a move to another slide: {name, query, warnings, preview}. */
export const lastImage = () => JSON.parse(sessionStorage.getItem(KEY));

export async function embedImage(file) {
  const text = await new Promise((resolve, reject) => {
    const reader = Object.assign(new FileReader(), {
      onload: () => resolve(reader.result),
      onerror: () => reject(new Error(`${file.name} cannot be read. Drop an image file.`)),
    });
    reader.readAsDataURL(file);
  });
  const embedded = await ask(address("image"), { image: text.slice(text.lastIndexOf(",") + 1) });
  sessionStorage.setItem(KEY, JSON.stringify({ ...embedded, name: file.name, preview: await previewOf(file) }));
}

async function previewOf(file) {
  const bitmap = await createImageBitmap(file).catch(() => null); // the server reads TIFF, and most browsers do not
  if (!bitmap) return null;
  const canvas = Object.assign(document.createElement("canvas"), { width: SIDE, height: SIDE });
  canvas.getContext("2d").drawImage(bitmap, 0, 0, SIDE, SIDE);
  return canvas.toDataURL("image/png");
}

export function onImage(take) {
  const hint = (isShown) => document.body.classList.toggle("dropping", isShown);
  addEventListener("dragover", (event) => {
    event.preventDefault();
    hint(event.dataTransfer.types.includes("Files"));
  });
  addEventListener("dragleave", (event) => event.relatedTarget || hint(false));
  addEventListener("drop", (event) => {
    event.preventDefault();
    hint(false);
    if (event.dataTransfer.files[0]) take(event.dataTransfer.files[0]);
  });
  addEventListener("paste", ({ clipboardData }) => clipboardData.files[0] && take(clipboardData.files[0]));
  byId("file").addEventListener("change", ({ target }) => {
    if (target.files[0]) take(target.files[0]);
    target.value = "";
  });
}
