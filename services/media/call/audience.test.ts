import { expect, test } from "vitest";
import { Audience } from "./audience.js";

function audienceOf(members) {
  const audience = new Audience();
  for (const heard of members) audience.move([], [...heard]);
  return audience;
}

test.each([
  { name: "nothing below the threshold", members: ["a", "b"], want: [] },
  { name: "each bearer that its own members hear", members: ["a", "a", "b", "b", "b"], want: ["b", "a"] },
  { name: "one bearer where it reaches everyone", members: ["ab", "ab", "b"], want: ["b"] },
  { name: "no second bearer for one more member", members: ["ab", "ab", "a", "a", "b"], want: ["a"] },
  { name: "around a bearer in use", members: ["ab", "ab", "b"], inUse: ["a"], want: [] },
  { name: "around one that cannot be used", members: ["ax", "ax", "x"], want: ["a"] },
])("chooses $name", ({ members, inUse = [], want }) => {
  expect(audienceOf(members).choose(inUse, 2, (bearer) => bearer !== "x")).toEqual(want);
});

test("a member who stops hearing is counted no more", () => {
  const audience = audienceOf(["ab", "a"]);
  audience.move(["a", "b"], []);
  expect([...audience.hearers()]).toEqual([["a", 1]]);
});
