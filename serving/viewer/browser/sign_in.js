// Sends the token in a header, so that no URL or log has it.
import { byId } from "./elements.js";
import { address } from "./server.js";

addEventListener("submit", async (event) => {
  event.preventDefault();
  const headers = { Authorization: `Bearer ${byId("token").value.trim()}` };
  const reply = await fetch(address("session"), { method: "POST", headers }).catch(() => null);
  if (reply?.ok) location.reload();
  else byId("message").textContent = "The service did not take that token.";
});
