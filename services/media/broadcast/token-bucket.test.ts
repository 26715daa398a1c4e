import { expect, test } from "vitest";
import { TokenBucket } from "./token-bucket.js";

test("a backlog leaves at the rate, after one burst", () => {
  const bucket = new TokenBucket(800_000, 5000);
  let sent = 0;
  for (let nowMs = 1; nowMs <= 1001; nowMs++) {
    for (; bucket.level(nowMs) > 0; sent += 1000) bucket.take(1000);
  }
  expect(sent).toBe(100_000 + 5000);
});

test("idle time saves no more than the depth, and a debt says when it is paid", () => {
  const bucket = new TokenBucket(800_000, 5000);
  expect(bucket.level(60_000)).toBe(5000);
  bucket.take(6999);
  expect(bucket.reachesAtMs(0)).toBe(60_020);
});
