import { expect, test } from "vitest";
import { Edge, Edge_State } from "../../../lib/api/generated/mcxcast/v1/edge.js";
import { rankEdges } from "./placement.js";

const edge = (name, more) =>
  Edge.create({ name, state: Edge_State.SERVING, memberLimit: 100, freePortCount: 600, ...more });
const owner = { ownedBearers: ["bearers/x"] };

test.each([
  { name: "the bearer's owner before an emptier edge", a: {}, b: { ...owner, memberCount: 50 }, want: "ba" },
  { name: "an edge with room before a crowded owner", a: { ...owner, memberCount: 80 }, b: {}, want: "ba" },
  { name: "by ports as well as members", a: { ...owner, usedPortCount: 5000 }, b: {}, want: "ba" },
  { name: "the less loaded of two others", a: { memberCount: 9 }, b: { memberCount: 3 }, want: "ba" },
  { name: "no draining edge", a: { ...owner, state: Edge_State.DRAINING }, b: {}, want: "b" },
])("ranks $name", ({ a, b, want }) => {
  expect(
    rankEdges([edge("a", a), edge("b", b)], ["bearers/x"])
      .map(({ name }) => name)
      .join(""),
  ).toBe(want);
});
