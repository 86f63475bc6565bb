// The status page's script: the filter, the buttons and the refresh. The page reads well without it.
const byId = (id) => document.getElementById(id);

function tell(text) {
  byId("notice").textContent = text;
  byId("notice").hidden = !text;
}

function filter() {
  const words = byId("filter").value.toLowerCase().split(" ");
  for (const row of document.querySelectorAll("#devices tbody tr")) {
    const text = Array.from(row.cells, (cell) => cell.textContent).join(" ").toLowerCase();
    row.hidden = !words.every((word) => text.includes(word));
  }
}

const silence = "adbproxy does not answer, so this page is out of date.";
async function refresh() {
  try {
    const response = await fetch("./", { headers: { Accept: "text/html" } });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const id of ["top", "devices", "rest"]) byId(id).replaceWith(page.getElementById(id) ?? byId(id));
    filter();
    if (!response.ok || byId("notice").textContent === silence) tell(response.ok ? "" : silence);
  } catch {
    tell(silence);
  }
}

document.onclick = async ({ target }) => {
  const { hold, extend, release, left } = target.dataset;
  if (!left) return;
  target.disabled = true;
  const term = Number(left) + 3600;
  const body = new URLSearchParams(hold ? { want: `serial=${hold}`, name: byId("name").value } : { for: term });
  const response = await fetch(hold ? "leases" : `leases/${extend ?? release}`,
                               { method: release ? "DELETE" : "POST", body }).catch(() => null);
  tell(response?.ok ? "" : await response?.text() ?? silence);
  await refresh();
  const granted = document.querySelector(`[data-extend="${extend}"]`)?.dataset.left;
  if (response?.ok && granted < term - 60) tell("This lease cannot last longer: --max-lease limits it.");
};

byId("controls").hidden = false;
byId("filter").oninput = filter;
// Not under a line that is being copied, nor under a button that has the keyboard.
const isInUse = () => String(getSelection()) || document.querySelector("button:focus-visible");
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 3000));
  if (!document.hidden && !isInUse()) await refresh();
}
