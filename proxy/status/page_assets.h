// The status page's style and script. The page reads well without the script.
#pragma once

#include <string_view>

namespace adbproxy {

constexpr std::string_view kPageStyle = R"(
:root{color-scheme:light dark;--page:#f5f6f8;--card:#fff;--ink:#1b2230;--dim:#5d6678;
--line:#e3e6ec;--good:#13794a;--busy:#915900;--bad:#c0362c}
@media(prefers-color-scheme:dark){:root{--page:#12151b;--card:#1b2029;--ink:#e6e9ef;--dim:#97a0b0;
--line:#2c333f;--good:#54cf94;--busy:#f0b95c;--bad:#ff8a80}}
body{background:var(--page);color:var(--ink);font:15px/1.45 system-ui,sans-serif;max-width:82rem;
margin:1.5rem auto;padding:0 1rem;overflow-wrap:anywhere}
h1{font-size:1.5rem;margin:0}h1 small{font-size:.9rem;font-weight:400;color:var(--dim)}
h2{font-size:1rem;margin:1.4rem 0 .5rem}
ul{display:flex;flex-wrap:wrap;gap:.2rem 1.5rem;list-style:none;margin:.4rem 0 0;padding:0}
li::before{content:"\25cf  "}
.card{background:var(--card);border:1px solid var(--line);border-radius:8px}
.card p{margin:.7rem .9rem;color:var(--dim)}
table{border-collapse:collapse;width:100%}
th,td{text-align:left;padding:.45rem .7rem;overflow-wrap:break-word;max-width:22rem}
th{font-size:.8rem;font-weight:600;color:var(--dim)}td{border-top:1px solid var(--line)}
.name,.copy{font:13.5px/1.45 ui-monospace,monospace}.copy{user-select:all}
.good{color:var(--good)}.busy{color:var(--busy)}.bad{color:var(--bad)}.dim,footer,a{color:var(--dim)}
#controls{display:flex;gap:.5rem;margin-bottom:.5rem}#filter{flex:2}#name{flex:1;max-width:14rem}
input,button{font:inherit;color:inherit;background:var(--card);border:1px solid var(--dim);
border-radius:6px;padding:.3rem .7rem;min-width:0}
button{cursor:pointer;padding:.15rem .7rem;white-space:nowrap}
#notice{position:sticky;top:0;margin:0 0 .5rem;padding:.5rem .9rem;color:var(--bad)}
footer{margin-top:1.4rem}footer a{margin-right:1rem}
@media(max-width:56rem){thead,td:empty{display:none}table,tbody{display:block}
tr{display:flex;flex-wrap:wrap;gap:.1rem .9rem;align-items:baseline;padding:.6rem .9rem}
tr+tr{border-top:1px solid var(--line)}td{border:0;padding:0;max-width:100%;overflow-wrap:anywhere}
td:first-child{flex-basis:100%;font-weight:600}td.action{margin-left:auto}
td:not(:first-child,.copy,.action,.dim,.good,.busy,.bad)::before{content:attr(data-label) " ";
color:var(--dim);font:.8rem system-ui,sans-serif}}
[hidden]{display:none!important}
)";

constexpr std::string_view kPageScript = R"js(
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
  const { hold, release } = target.dataset;
  if (!hold && !release) return;
  target.disabled = true;
  const body = new URLSearchParams({ want: `serial=${hold}`, name: byId("name").value });
  const response = await (hold ? fetch("leases", { method: "POST", body })
                               : fetch(`leases/${release}`, { method: "DELETE" })).catch(() => null);
  tell(response?.ok ? "" : await response?.text() ?? silence);
  await refresh();
};

byId("controls").hidden = false;
byId("filter").oninput = filter;
// Not under a line that is being copied, nor under a button that has the keyboard.
const isInUse = () => String(getSelection()) || document.querySelector("button:focus-visible");
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 3000));
  if (!document.hidden && !isInUse()) await refresh();
}
)js";

}  // namespace adbproxy
