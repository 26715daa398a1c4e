import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Bearer } from "../../api/generated/mcxcast/v1/bearer.js";
import { checkEtag } from "./etag.js";
import { applyFieldMask } from "./field-mask.js";
import { idFromRequest, parseName, RESOURCE_ID } from "./names.js";
import { pageOf } from "./paging.js";
import { durationToMs, msToDuration } from "./values.js";

const reason = (wanted: string) => expect.objectContaining({ reason: wanted });

describe("field masks", () => {
  const rules = {
    mutable: ["bitrate_bps", "service_areas", "fec", "multicast", "mb2u", "mb2c"],
    ignored: ["name", "fec.symbol_size"],
    immutable: ["service"],
  };
  const fec = { loss: 0.1, symbolSize: 64, delay: { seconds: 0n, nanos: 5e8 } };
  const multicast = (value: object) => ({ $case: "multicast", value });
  const before = {
    name: "bearers/a",
    service: 1,
    bitrateBps: 9,
    fec,
    egress: multicast({ interface: "lo", ttl: 1 }),
  };
  const mb2u = { $case: "mb2u", value: { address: "127.0.0.1:9" } };
  const apply = (update: object, mask?: string[]) =>
    applyFieldMask(Bearer.fromPartial(before), Bearer.fromPartial(update), mask, rules);

  test.each([
    ["takes only what is masked", { bitrateBps: 1, serviceAreas: [2] }, ["bitrate_bps"], { bitrateBps: 1 }],
    ["clears a message", {}, ["fec"], { fec: undefined }],
    ["sets a nested field", { fec: { loss: 0.2 } }, ["fec.loss"], { fec: { ...fec, loss: 0.2 } }],
    ["clears a nested field", {}, ["fec.loss"], { fec: { ...fec, loss: 0 } }],
    [
      "reaches into a oneof",
      { egress: multicast({ ttl: 4 }) },
      ["multicast.ttl"],
      { egress: multicast({ interface: "lo", ttl: 4 }) },
    ],
    ["switches a oneof", { egress: mb2u }, ["mb2u"], { egress: mb2u }],
    [
      "switches a oneof whichever member is named last",
      { egress: mb2u },
      ["mb2u", "multicast"],
      { egress: mb2u },
    ],
    ["leaves a oneof that holds another member", {}, ["mb2u"], {}],
    ["skips what is output only", { name: "x", fec: { symbolSize: 1 } }, ["name", "fec.symbol_size"], {}],
    ["lets an immutable field be repeated", { service: 1 }, ["service"], {}],
    [
      "without a mask takes what is set",
      { name: "x", fec: { delay: { seconds: 2n } } },
      undefined,
      { fec: { ...fec, delay: { seconds: 2n } } },
    ],
    [
      "without a mask takes an empty member",
      { egress: { $case: "mb2c", value: {} } },
      [],
      { egress: { $case: "mb2c", value: {} } },
    ],
    ["replaces all with *", { egress: mb2u }, ["*"], { bitrateBps: 0, fec: undefined, egress: mb2u }],
  ])("%s", (_, update, mask, changes) => {
    expect(apply(update, mask)).toEqual(Bearer.fromPartial({ ...before, ...changes }));
  });

  test.each(["qci", "service", "nope", "fec.nope", "fec.__proto__", "bitrate_bps.x", ""])(
    "refuses %j",
    (path) => {
      expect(() => apply({ service: 2 }, [path])).toThrow(reason("FIELD_MASK_INVALID"));
    },
  );
});

test("pages give each item once, in order", () => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.string({ minLength: 1 })), fc.nat(5), (items, pageSize) => {
      const seen: string[] = [];
      let pageToken = "";
      do {
        const page = pageOf(items, { pageSize, pageToken }, (item) => item);
        seen.push(...page.items);
        pageToken = page.nextPageToken;
      } while (pageToken);
      expect(seen).toEqual(items.toSorted());
    }),
  );
});

test("refuses a made-up page token and a negative size", () => {
  expect(() => pageOf([], { pageSize: 1, pageToken: "2" }, String)).toThrow(reason("PAGE_TOKEN_INVALID"));
  expect(() => pageOf([], { pageSize: -1, pageToken: "" }, String)).toThrow(reason("PAGE_SIZE_INVALID"));
});

test("reads the IDs of a name", () => {
  expect(parseName("sessions/{session}/members/{member}", "sessions/a/members/b-1")).toEqual({
    session: "a",
    member: "b-1",
  });
});

test.each(["a", "bearers/", "bearers/A", "bearers/a/b", "pools/a", "bearers/a\n"])(
  "refuses the name %j",
  (name) => {
    expect(() => parseName("bearers/{bearer}", name)).toThrow(reason("NAME_INVALID"));
  },
);

test("a retried request gets the same ID, and one without request_id a new one", () => {
  expect(idFromRequest("A/1")).toMatch(RESOURCE_ID);
  expect(idFromRequest("A/1")).toBe(idFromRequest("A/1"));
  expect(idFromRequest("")).not.toBe(idFromRequest(""));
});

test("only a different etag conflicts", () => {
  expect(() => [checkEtag("", "a"), checkEtag("a", "a")]).not.toThrow();
  expect(() => checkEtag("b", "a")).toThrow(reason("ETAG_CONFLICT"));
});

test("durations convert both ways", () => {
  expect(msToDuration(-1500)).toEqual({ seconds: -1n, nanos: -5e8 });
  fc.assert(fc.property(fc.integer(), (ms) => durationToMs(msToDuration(ms)) === ms));
});
