import { expect, test } from "vitest";
import { randomLoss } from "../radio/loss.js";
import { trialPlan } from "./broadcast.js";
import { burstLoss, fullTrial, quickTrials } from "./trial.js";

test("video at the loss that it was planned for is rebuilt whole, within the delay", () => {
  const outcome = fullTrial(trialPlan(0, 0.1), randomLoss(0.1, "test"), 4000);
  expect(outcome.lost).toBeGreaterThan(300);
  expect(outcome.residual).toBe(0);
});

test("the quick measure agrees with decoding every block", () => {
  const plan = trialPlan(0.1, 0.01);
  const { residual, packets } = fullTrial(plan, randomLoss(0.1, "same"), 4000);
  expect(residual).toBeGreaterThan(100);
  expect(quickTrials(plan)(randomLoss(0.1, "same"), 4000) / (residual / packets)).toBeCloseTo(1, 1);
});

test("bursts have the stated share and length", () => {
  const losses = Array.from({ length: 100_000 }, burstLoss(0.1, 5, "test"));
  const lost = losses.filter(Boolean).length;
  expect(lost / losses.length).toBeCloseTo(0.1, 1);
  expect(lost / losses.filter((isLost, i) => isLost && !losses[i - 1]).length).toBeCloseTo(5, 0);
});
