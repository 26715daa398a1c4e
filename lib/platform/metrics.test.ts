import { expect, test } from "vitest";
import { Metrics } from "./metrics.js";

const samples = async (metrics: Metrics) =>
  (await metrics.render()).split("\n").filter((line) => /^\w/.test(line));

test("a metric read at scrape time shows the present value only", async () => {
  const metrics = new Metrics("media");
  let counts = [[{ path: "a" }, 1]];
  metrics.counterFrom({ name: "packets_total", help: "Packets.", labels: ["path"] }, () => counts);
  expect(await samples(metrics)).toEqual(['mcxcast_media_packets_total{path="a"} 1']);
  counts = [[{ path: "b" }, 5]];
  expect(await samples(metrics)).toEqual(['mcxcast_media_packets_total{path="b"} 5']);
});

test("a reading that fails leaves out its metric and no other", async () => {
  const metrics = new Metrics("bearer");
  metrics.gaugeFrom({ name: "stored", help: "Stored." }, () => Promise.reject(new Error("Redis is away")));
  metrics.subsystem("bus").gaugeFrom({ name: "queued", help: "Queued." }, () => 3);
  expect(await samples(metrics)).toEqual(["mcxcast_bus_queued 3"]);
});
