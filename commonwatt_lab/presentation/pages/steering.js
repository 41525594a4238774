// The parts of the dashboard that change the market: its terms, and injected customers.
"use strict";

const form = byId("inject");
const gameButtons = document.querySelectorAll("[data-game]");
const menus = document.querySelectorAll("[data-term]");
const described = () => Object.fromEntries(new FormData(form));
let latestRequest = 0;
let typing;

async function attempt(place, action) {
  const request = ++latestRequest;
  try {
    await action(() => request === latestRequest);
    if (request === latestRequest) say(place, null);
  } catch (error) {
    if (request === latestRequest) say(place, error.message);
  }
}

function preview() {
  attempt("problem", async (isLatest) => {
    try {
      const { q, value, marginal } = await ask("POST", "api/preview", described());
      if (!isLatest()) return;
      byId("preview").hidden = false;
      const series = [{ name: "value", x: q, y: value }, { name: "value of one more unit", x: q, y: marginal, dashed: true }];
      drawChart(byId("curve"), { x: "demand q", y: "", fromZero: true, series, revision: latestRequest });
    } catch (error) {
      if (isLatest()) byId("preview").hidden = true;
      throw error;
    }
  });
}

function showInjected(agents) {
  fillTable("injected", agents.map(({ id, valuation, state, network }) => {
    const buttons = ["Remove", "Crash"].map((name) => Object.assign(element("button", name), {
      ariaLabel: `${name} ${id}`,
      onclick: () => attempt("problem", () => ask("DELETE", "api/customers", { id, crash: name === "Crash" })),
    }));
    const link = Object.entries(network).map(([key, value]) => `, ${key} ${value}`).join("");
    return [id, [element("code", valuation), link], state, buttons];
  }));
  for (const row of byId("injected").rows) row.cells[1].className = row.cells[2].className = "text";
}

function showHistory(settlements) {
  fillTable("history", settlements.map((each) => [
    whole(each.number), each.game, whole(each.customers), whole(each.rounds),
    seconds(each.since_change_ms), figure(each.g), figure(each.price), `${each.dynamics}, policy ${each.policy ?? "all"}`,
  ]));
  for (const row of byId("history").rows) row.lastChild.className = "text";
}

form.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(preview, 250);
};

form.onsubmit = (event) => {
  event.preventDefault();
  clearTimeout(typing);
  attempt("problem", async () => {
    const sent = described();
    await ask("POST", "api/customers", sent);
    if (form.elements.id.value === sent.id) form.elements.id.value = "";
    preview();
  });
};

for (const button of gameButtons) {
  button.onclick = () => attempt("switch-problem", () => ask("PUT", "api/game", { game: button.dataset.game }));
}

// A menu shows the market's own choice, also after one that was refused.
function showTerms(chosen) {
  for (const menu of menus) menu.value = chosen[menu.dataset.term];
}

for (const menu of menus) {
  menu.onchange = async () => {
    await attempt("switch-problem", () => ask("PUT", "api/terms", { [menu.dataset.term]: menu.value }));
    shown.delete("terms");
  };
}

document.addEventListener("market", ({ detail: state }) => {
  for (const button of gameButtons) button.ariaPressed = button.dataset.game === state.terms.game;
  ifChanged("terms", { ...state.terms, ...(state.names_no_dynamic && { dynamics: "default" }) }, showTerms);
  ifChanged("injected", state.injected, showInjected);
  ifChanged("history", state.history, showHistory);
});

preview();
