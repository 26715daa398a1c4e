import fc from "fast-check";
import { expect, test } from "vitest";
import { MessageMerger } from "./message-merger.js";

function offer(merger, cursor, key, nowMs = 0, sequence = undefined) {
  const verdict = merger.match(cursor, key, sequence, nowMs);
  if (!verdict) merger.add(cursor, key, sequence, nowMs);
  return verdict?.kind ?? "broadcast";
}

test("each message goes out once, however the members' copies interleave", () => {
  const messages = ["taken", "idle", "taken", "end", "idle"];
  const turns = fc.shuffledSubarray(
    [0, 1, 2].flatMap((member) => messages.map(() => member)),
    { minLength: 15 },
  );
  fc.assert(
    fc.property(turns, (order) => {
      const merger = new MessageMerger();
      const members = [0, 1, 2].map(() => ({ cursor: merger.cursor(), next: 0 }));
      const sent = order.flatMap((index) => {
        const key = messages[members[index].next++];
        return offer(merger, members[index].cursor, key) === "broadcast" ? [key] : [];
      });
      expect(sent).toEqual(messages);
    }),
  );
});

test("a retransmission on one leg is a copy, but a new sequence number is a new message", () => {
  const merger = new MessageMerger();
  const cursor = merger.cursor();
  expect([5, 5, 6].map((sequence) => offer(merger, cursor, "idle", 0, sequence))).toEqual([
    "broadcast",
    "copy",
    "broadcast",
  ]);
});

test("the same message a second later is a new one", () => {
  const merger = new MessageMerger();
  const cursor = merger.cursor();
  expect([0, 999, 1000].map((atMs) => offer(merger, cursor, "taken", atMs))).toEqual([
    "broadcast",
    "copy",
    "broadcast",
  ]);
});

test("a member who began to listen after the broadcast has missed it", () => {
  const merger = new MessageMerger();
  offer(merger, merger.cursor(), "taken");
  expect(offer(merger, merger.cursor(), "taken")).toBe("missed");
});
