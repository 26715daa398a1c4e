import { drawChart, smooth } from "./chart.js";
import { fill, formatAmount, formatTime, html } from "./elements.js";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 15_000;
const SERVICE_TITLES = { mcvideo: "MCVideo", mcptt: "MCPTT" };

const rate = (bps) => formatAmount(bps, "bit/s");
const percent = (fraction) => `${Math.round(100 * fraction)}%`;
const tag = (text, kind = "") => html("span", `tag ${kind}`, text);
const orEmpty = (rows, text) => (rows.length > 0 ? rows : [html("p", "empty", text)]);
const more = (count, what) => (count > 0 ? [html("p", "quiet", `and ${count} more ${what}`)] : []);

function showHealth(problems, label) {
  const health = document.getElementById("health");
  const text =
    label ??
    (problems.length === 0 ? "Healthy" : `${problems.length} problem${problems.length === 1 ? "" : "s"}`);
  if (health.textContent !== text) health.textContent = text;
  health.classList.toggle("bad", problems.length > 0);
  document.body.classList.toggle("stale", label !== undefined);
  fill(
    "problems",
    problems.map(({ resource, message }) => html("li", "", html("b", "", resource), message)),
  );
}

function serviceItem({ name, count, readyCount }) {
  const state = count === 0 ? "" : readyCount === count ? "good" : "bad";
  return html("li", "", html("i", `dot ${state}`), `${name} ${readyCount}/${count}`);
}

function figures({ airtime, onAirCount, sessionCount, listenerCount, memberCount }, now) {
  const figure = (label, value, detail) =>
    html("div", "", html("dt", "", label), html("dd", "value", value), html("dd", "quiet", detail));
  return [
    figure(
      "Airtime saved",
      percent(airtime.savedFraction),
      `${formatAmount(airtime.savedBytes, "B")} since the edges started`,
    ),
    figure(
      "Saving now",
      now ? rate(now.savedBps) : "–",
      now ? `${rate(now.unicastBps + now.broadcastBps)} on the air` : "measuring",
    ),
    figure("Members on broadcast", String(listenerCount), `of ${memberCount} in calls`),
    figure("Calls on a bearer", String(onAirCount), `of ${sessionCount} in all`),
  ];
}

function bearerRow({
  id,
  service,
  state,
  tmgi,
  hasFec,
  secure,
  bitrateBps,
  signallingBps,
  occupancy,
  conversations,
}) {
  const segment = (className, bps, title, label) => {
    const element = html("div", { className: `clip ${className}`, title: `${title}: ${rate(bps)}` }, label);
    element.style.width = `${(100 * bps) / bitrateBps}%`;
    return element;
  };
  const holds = (conversation) => ["granted", "preempted"].includes(conversation.state);
  const waiting = conversations.filter((conversation) => !holds(conversation));
  return html(
    "div",
    "bearer",
    html(
      "div",
      "title",
      html("b", "clip", id),
      tag(SERVICE_TITLES[service]),
      hasFec && tag("FEC"),
      secure && tag("SRTCP"),
      state !== "active" && tag(state, "urgent"),
      tmgi && html("small", "", `TMGI ${tmgi}`),
      html("small", "load", `${percent(occupancy)} of ${rate(bitrateBps)}`),
    ),
    html(
      "div",
      "bar",
      segment("signalling", signallingBps, "Kept for signalling"),
      conversations
        .filter(holds)
        .map((held) =>
          segment(
            `conversation ${held.urgency} ${held.state}`,
            held.bitrateBps,
            `${held.group} (${held.urgency})`,
            held.id,
          ),
        ),
    ),
    waiting.length > 0 &&
      html(
        "p",
        "waiting clip",
        `Waiting for room: ${waiting.map((one) => `${one.id} (${rate(one.bitrateBps)})`).join(", ")}`,
      ),
  );
}

function sessionRow({ id, group, service, urgency, carriage, memberCount, listenerCount, members }) {
  const dots = members
    .toSorted(
      (a, b) =>
        ["broadcast", "both", "unicast"].indexOf(a.path) - ["broadcast", "both", "unicast"].indexOf(b.path),
    )
    .map(({ user, path, explanation }) =>
      html("i", { className: `dot ${path}`, title: `${user}\n${explanation}` }),
    );
  return html(
    "div",
    "session",
    html(
      "div",
      "",
      html(
        "div",
        "title",
        html("b", "clip", id),
        tag(SERVICE_TITLES[service]),
        urgency !== "normal" && tag(urgency, "urgent"),
      ),
      html(
        "div",
        { className: "quiet clip", title: `${group}\n${carriage}` },
        html("bdi", "", group || "private call"),
        ` · ${carriage}`,
      ),
    ),
    html("div", "members", dots, more(memberCount - members.length, "members")),
    html(
      "div",
      { title: "Listening to a bearer, of all members" },
      String(listenerCount),
      html("small", "", ` / ${memberCount}`),
    ),
  );
}

function eventRow({ timeMs, resource, summary, kind }) {
  return html(
    "li",
    kind === "problem" ? kind : "",
    html("time", "", formatTime(timeMs)),
    html("span", "clip", resource),
    html("span", "", summary),
  );
}

function show(state) {
  if (state.failure) showHealth([{ resource: "cluster", message: state.failure }], "Cluster unreachable");
  else showHealth(state.problems);
  const samples = smooth(state.history);
  fill("services", state.services.map(serviceItem));
  fill("figures", figures(state, samples.at(-1)));
  fill("bearers", [
    ...orEmpty(state.bearers.map(bearerRow), "No bearers. Make one with mcxcast bearers create."),
    ...more(state.bearerCount - state.bearers.length, "bearers"),
  ]);
  fill("sessions", [
    ...orEmpty(state.sessions.map(sessionRow), "No calls."),
    ...more(state.sessionCount - state.sessions.length, "calls"),
  ]);
  fill("events", orEmpty(state.events.map(eventRow), "Nothing has happened yet."));
  fill("chart", [drawChart(samples, document.getElementById("chart"))]);
}

async function refresh() {
  const state = await fetch("state", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => undefined);
  setTimeout(refresh, REFRESH_MS);
  if (state) show(state);
  else
    showHealth(
      [{ resource: "console", message: "mcxcast console does not answer; this is the last that it sent" }],
      "Disconnected",
    );
}

await refresh();
