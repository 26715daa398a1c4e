import { describe, expect, test } from "vitest";
import { BearerTableEntry } from "../../../lib/api/generated/mcxcast/store/v1/bearer.js";
import {
  Bearer_FullPolicy,
  Bearer_Layout,
  CreateBearerRequest,
  DeleteBearerRequest,
  Fec_Encoder,
  UpdateBearerRequest,
} from "../../../lib/api/generated/mcxcast/v1/bearer.js";
import { ServiceKind } from "../../../lib/api/generated/mcxcast/v1/common.js";
import { parseSection } from "../../../lib/platform/config/load.js";
import { rulesOf, settingsSchema } from "../settings.js";
import { createBearer, deleteBearer, updateBearer } from "./requests.js";
import { Draft, merge } from "./snapshot.js";

const RULES = rulesOf(parseSection(settingsSchema, { maxBearers: 4, mb2c: { peers: ["127.0.0.1:3868"] } }));
const mb2u = (address: string) => ({ $case: "mb2u", value: { address } });
const multicast = (value: object) => ({ $case: "multicast", value });
const MB2C = { $case: "mb2c", value: {} };
const failure = (reason: string, words: string) =>
  expect.objectContaining({ reason, message: expect.stringContaining(words) });

function table(rules = RULES) {
  const draft = new Draft(new Map(), 1000);
  return {
    draft,
    create(bearerId: string, fields: object = {}) {
      const tmgi = `00000${draft.entries.size + 1}00f110`;
      const bearer = {
        tmgi,
        serviceAreas: [1],
        bitrateBps: 1_000_000,
        egress: mb2u("127.0.0.1:9"),
        ...fields,
      };
      return createBearer(draft, CreateBearerRequest.create({ bearerId, bearer: bearer as never }), rules);
    },
    update(id: string, fields: object, updateMask?: string[]) {
      const request = UpdateBearerRequest.create({
        bearer: { name: `bearers/${id}`, ...fields },
        updateMask,
      });
      return draft.atomically(() => updateBearer(draft, request, rules));
    },
    remove: (id: string) => deleteBearer(draft, DeleteBearerRequest.create({ name: `bearers/${id}` }), rules),
  };
}

describe("creation", () => {
  test("fills in every default", () => {
    const { create } = table();
    expect(create("video", { fec: {} })).toMatchObject({
      service: ServiceKind.MCVIDEO,
      qci: 67,
      layout: Bearer_Layout.CONTROL_SSRC,
      fullPolicy: Bearer_FullPolicy.PREEMPT,
      mtu: 1472,
      generalPurposeSubchannel: { address: "239.192.0.1", port: 40100, ssrc: expect.any(Number) },
      subchannelRange: {
        firstAddress: "239.192.0.1",
        addressCount: 1,
        firstPort: 41000,
        blockCount: 128,
        sharedControlPort: 40102,
      },
      fec: { encoder: Fec_Encoder.EDGE, loss: 0.05, delay: { nanos: 500e6 }, repairRatio: 0, symbolSize: 64 },
    });
    expect(
      create("voice", {
        service: ServiceKind.MCPTT,
        egress: mb2u("[::1]:9"),
        subchannelRange: { addressCount: 3 },
      }),
    ).toMatchObject({
      qci: 65,
      layout: Bearer_Layout.PUBLISHED,
      mtu: 1452,
      subchannelRange: { firstAddress: "239.192.0.2", sharedControlPort: 0 },
    });
    expect(create("media", { generalPurposeBearer: "bearers/video" })).toMatchObject({
      generalPurposeSubchannel: undefined,
      subchannelRange: { firstAddress: "239.192.0.5" },
      fec: { loss: 0.05 },
    });
    const { fec, tmgi, subchannelRange } = create("network", {
      egress: MB2C,
      fec: { encoder: Fec_Encoder.BMSC },
    });
    expect([tmgi, subchannelRange?.blockCount]).toEqual(["", 20]);
    expect(fec?.repairRatio).toBeGreaterThan(0.05);
    expect(() => create("fifth")).toThrow(failure("BEARERS_EXHAUSTED", "maxBearers"));
  });

  test.each<[object, string, string]>([
    [{ bitrateBps: 0 }, "BEARER_INVALID", "bitrate_bps is required"],
    [{ bitrateBps: 8000 }, "BEARER_INVALID", "signalling alone takes 8000"],
    [{ egress: undefined }, "BEARER_INVALID", "one of multicast, mb2u and mb2c"],
    [{ egress: mb2u("bmsc.example:9") }, "ADDRESS_INVALID", "mb2u.address"],
    [{ egress: mb2u("239.1.1.1:9") }, "BEARER_INVALID", "unicast"],
    [{ egress: multicast({}) }, "BEARER_INVALID", "multicast.interface"],
    [{ egress: multicast({ interface: "lo", ttl: 256 }) }, "BEARER_INVALID", "multicast.ttl is 256"],
    [{ tmgi: "" }, "BEARER_INVALID", "tmgi is required"],
    [{ tmgi: "xyz" }, "TMGI_MALFORMED", "hex digits"],
    [{ tmgi: "000001" }, "TMGI_IN_USE", "bearers/first"],
    [{ serviceAreas: [] }, "BEARER_INVALID", "want 1 to 256"],
    [{ serviceAreas: [65536] }, "BEARER_INVALID", "65536"],
    [{ layout: 9 }, "BEARER_INVALID", "layout"],
    [{ service: ServiceKind.MCPTT, layout: Bearer_Layout.CONTROL_SSRC }, "BEARER_INVALID", "PUBLISHED"],
    [{ service: ServiceKind.MCPTT, fec: {} }, "BEARER_INVALID", "MCVideo"],
    [{ fec: { loss: Number.NaN } }, "FEC_SETTINGS_INVALID", "loss"],
    [{ fec: { encoder: Fec_Encoder.BMSC } }, "BEARER_INVALID", "needs an mb2c bearer"],
    [{ generalPurposeSubchannel: { address: "10.0.0.1" } }, "BEARER_INVALID", "multicast address"],
    [{ generalPurposeSubchannel: { address: "239.192.0.1" } }, "ADDRESS_IN_USE", "bearers/first"],
    [{ generalPurposeSubchannel: { port: 41001 } }, "BEARER_INVALID", "overlaps subchannel_range"],
    [
      { subchannelRange: { firstAddress: "239.191.255.255", addressCount: 3 } },
      "ADDRESS_IN_USE",
      "bearers/first",
    ],
    [
      { subchannelRange: { firstAddress: "239.255.255.255", addressCount: 2 } },
      "BEARER_INVALID",
      "not all multicast",
    ],
    [{ subchannelRange: { firstPort: 41001 } }, "BEARER_INVALID", "even"],
    [{ subchannelRange: { firstPort: 65000 } }, "BEARER_INVALID", "beyond port 65535"],
    [
      { generalPurposeSubchannel: { address: "ff18::1" }, subchannelRange: { firstAddress: "239.1.1.1" } },
      "BEARER_INVALID",
      "one IP version",
    ],
    [{ generalPurposeBearer: "bearers/none" }, "BEARER_NOT_FOUND", "general_purpose_bearer"],
    [{ generalPurposeBearer: "bearers/first", secure: true }, "BEARER_INVALID", "secure must be that of"],
    [{ generalPurposeBearer: "bearers/first", fec: {} }, "BEARER_INVALID", "fec must be that of"],
  ])("refuses %j", (fields, reason, words) => {
    const { create } = table();
    create("first");
    expect(() => create("second", fields)).toThrow(failure(reason, words));
  });

  test("of an mb2c bearer needs a BM-SC in the settings", () => {
    const { create } = table({ ...RULES, mb2cFamily: undefined });
    expect(() => create("b", { egress: MB2C })).toThrow(failure("MB2C_REFUSED", "bearer.mb2c.peers"));
  });
});

describe("a change", () => {
  test("keeps the addresses that were chosen, and works out again what followed from the old values", () => {
    const { create, update } = table();
    const { generalPurposeSubchannel, etag } = create("b", { fec: {} });
    expect(update("b", { qci: 67 }).etag).toBe(etag);
    const moved = update("b", { egress: multicast({ interface: "lo" }) });
    expect(moved).toMatchObject({ mtu: 1500, generalPurposeSubchannel, fec: { symbolSize: 64 } });
    expect(update("b", { bitrateBps: 20_000_000 }).fec?.symbolSize).toBe(128);
    expect(update("b", {}, ["fec", "general_purpose_subchannel"])).toMatchObject({
      fec: undefined,
      generalPurposeSubchannel,
    });
    expect(() => update("b", { egress: MB2C })).toThrow(failure("BEARER_INVALID", "cannot change between"));
  });

  test("of what a media-only bearer shares reaches it too, or neither", () => {
    const { draft, create, update, remove } = table();
    create("main", { egress: MB2C });
    create("media", { generalPurposeBearer: "bearers/main" });
    update("main", { secure: true, fec: { loss: 0.1 } });
    expect(draft.bearer("bearers/media")).toMatchObject({ secure: true, fec: { loss: 0.1 } });
    expect(() => update("main", { fec: { encoder: Fec_Encoder.BMSC } })).toThrow(
      failure("BEARER_INVALID", "bearers/media"),
    );
    expect(draft.bearer("bearers/main")?.fec?.encoder).toBe(Fec_Encoder.EDGE);
    expect(() => remove("main")).toThrow(failure("BEARER_IN_USE", "bearers/media"));
  });
});

test("merging takes the newer entry, and does not bring back one whose deletion has been forgotten", () => {
  const entries = (versions: Record<string, bigint>) =>
    new Map(Object.entries(versions).map(([key, version]) => [key, BearerTableEntry.create({ version })]));
  const merged = merge(
    entries({ ahead: 9n, behind: 6n }),
    entries({ ahead: 8n, behind: 7n, lost: 6n, deleted: 4n }),
    5n,
  );
  expect(merged).toEqual({
    entries: entries({ ahead: 9n, behind: 7n, lost: 6n }),
    unwritten: ["behind", "lost"],
  });
});

test.each([
  [{ b: { mb2c: {} } }, /no BM-SC is configured/],
  [{ b: { tmgi: "000001" } }, /exactly one of multicast, mb2u and mb2c/],
  [
    {
      a: { tmgi: "000001", mb2u: { address: "127.0.0.1:9" } },
      b: { tmgi: "000001", mb2u: { address: "127.0.0.1:9" } },
    },
    /is that of bearers\/a/,
  ],
])("a settings file is checked like a request: %j", (declared, words) => {
  const bearers = Object.entries(declared).map(([id, fields]) => [
    id,
    { serviceAreas: [1], bitrateBps: 100_000, ...fields },
  ]);
  expect(() => parseSection(settingsSchema, { bearers: Object.fromEntries(bearers) })).toThrow(words);
});
