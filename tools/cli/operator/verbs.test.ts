import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fromBinary, toJson } from "@bufbuild/protobuf";
import { Command } from "commander";
import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { addConnectionOptions } from "./connection-options.js";
import { methodOf, publicServices } from "./descriptors.js";
import { addFlags, flagsOf } from "./flags.js";
import { buildRequest } from "./request.js";
import { API } from "./services.js";
import { TABLES } from "./tables.js";
import { VERB_GROUPS, type Verb, type VerbGroup } from "./verbs.js";

const flatten = (group: VerbGroup, above = ""): [string, Verb][] => [
  ...group.verbs.map((verb): [string, Verb] => [`${above}${group.command} ${verb.command}`, verb]),
  ...(group.groups ?? []).flatMap((inner) => flatten(inner, `${group.command} `)),
];
const VERBS = new Map(VERB_GROUPS.flatMap((group) => flatten(group)));
const directory = mkdtempSync(join(tmpdir(), "mcxcast-verbs-"));
afterAll(() => rmSync(directory, { recursive: true }));

function file(content: string | Buffer): string {
  writeFileSync(join(directory, "input"), content);
  return join(directory, "input");
}

async function requestOf(name: string, words: string | string[]) {
  const verb = VERBS.get(name);
  if (!verb) throw new Error(`no verb ${name}`);
  const command = new Command().allowExcessArguments().exitOverride();
  addFlags(command, verb);
  addConnectionOptions(command).parse(Array.isArray(words) ? words : words.split(" ").filter(Boolean), {
    from: "user",
  });
  const { input } = methodOf(verb.rpc);
  const { requestId, ...request } = toJson(
    input,
    fromBinary(input, await buildRequest(verb, command)),
  ) as Record<string, unknown>;
  return request;
}

test("every RPC of the public API has a command", () => {
  // `events` and `capture`, which test/operator runs.
  const streams = ["EventService/WatchEvents", "EdgeService/CapturePackets"];
  const all = publicServices().flatMap((service) =>
    service.methods.map(({ name }) => `${service.name}/${name}`),
  );
  expect(new Set([...[...VERBS.values()].map(({ rpc }) => rpc), ...streams])).toEqual(new Set(all));
  expect(Object.keys(API).sort()).toEqual(
    publicServices()
      .map(({ name }) => name)
      .sort(),
  );
});

test.each([...VERBS])(
  "%s has distinct flags with help, a table if it lists, and an example that parses",
  async (name, verb) => {
    const command = new Command().version("0").option("--json", "JSON");
    addFlags(addConnectionOptions(command), verb);
    expect(command.options.filter(({ description }) => !description).map(({ long }) => long)).toEqual([]);
    expect(new Set(flagsOf(verb).map((flag) => flag.name)).size).toBe(flagsOf(verb).length);
    const rpc = methodOf(verb.rpc).name;
    expect(rpc in TABLES).toBe(rpc.startsWith("List"));
    if (verb.example && !verb.example.includes("file"))
      expect(await requestOf(name, verb.example)).not.toEqual({});
  },
);

test.each<[string, string, object]>([
  [
    "bearers create",
    "north --tmgi 000001 --service mcptt --service-areas 01,2 --service-areas 3 --bitrate-bps 2.3M --mb2c --fec-delay 250ms --general-purpose-bearer main",
    {
      bearerId: "north",
      bearer: {
        tmgi: "000001",
        service: "MCPTT",
        serviceAreas: [1, 2, 3],
        bitrateBps: 2_300_000,
        mb2c: {},
        fec: { delay: "0.250s" },
        generalPurposeBearer: "bearers/main",
      },
    },
  ],
  [
    "bearers update",
    "bearers/north --frequency 0 --no-secure --mb2c-priority-level 2 --clear fec --etag e",
    {
      bearer: { name: "bearers/north", mb2c: { priorityLevel: 2 }, etag: "e" },
      updateMask: "mb2c.priorityLevel,secure,frequency,fec",
    },
  ],
  ["sessions move", "fire unicast", { name: "sessions/fire", placement: "UNICAST" }],
  ["sessions members get", "fire alice", { name: "sessions/fire/members/alice" }],
  ["sessions members get", "sessions/fire alice", { name: "sessions/fire/members/alice" }],
  ["sessions members get", "sessions/fire/members/alice", { name: "sessions/fire/members/alice" }],
  ["announcements list", "--state retrying", { parent: "bearers/-", state: "RETRYING" }],
  ["users create", "--groups sip:a,b@x,sip:c@x", { user: { groups: ["sip:a,b@x", "sip:c@x"] } }],
  ["keys revoke", "k --key-version 00000001", { name: "keys/k", version: "00000001" }],
  [
    "keys import",
    "k --key 0x00ff --key-id 00000001 --cs-id 0",
    { keyId: "k", value: { key: "AP8=", keyId: "00000001", csId: 0 } },
  ],
])("%s %s", async (name, words, want) => {
  expect(await requestOf(name, words)).toEqual(want);
});

test("a file keeps leading zeros in UTF-16 with CRLF, its output-only fields are ignored, and flags win", async () => {
  const yaml =
    "\ufefftmgi: 000001\r\nstate: ACTIVE\r\nbitrate_bps: 1M\r\nfec: {loss: 0.1, symbolSize: 4}\r\n";
  expect(
    await requestOf("bearers update", [
      "north",
      "--bitrate-bps",
      "2M",
      "--fec-delay",
      "1s",
      "-f",
      file(Buffer.from(yaml, "utf16le")),
    ]),
  ).toEqual({
    bearer: { name: "bearers/north", tmgi: "000001", bitrateBps: 2e6, fec: { loss: 0.1, delay: "1s" } },
    updateMask: "tmgi,bitrateBps,fec.loss,fec.delay",
  });
});

test("a secret comes from a file, and is not repeated when it is wrong", async () => {
  expect(await requestOf("keys rotate", ["k", "--key-file", file("00ff\r\n")])).toMatchObject({
    value: { key: "AP8=" },
  });
  await expect(requestOf("keys rotate", ["k", "--key-file", file("hunter2")])).rejects.toThrow(
    /^--key-file: want octets in hex$/,
  );
  await expect(
    requestOf("keys import", ["-f", file("purpose: csk\nvalue:\n  key: hunter2")]),
  ).rejects.toThrow(/input:3: value.key: want octets in hex$/);
});

test.each([
  ["bearers create", "--bitrate-bps fast", '--bitrate-bps: "fast" is not a whole number'],
  ["bearers create", "--bitrate-bps 5G", "from 0 to 4294967295"],
  ["bearers create", "--layout old", "not one of control-ssrc, published"],
  ["bearers create", "--mb2c --multicast-ttl 1", "not both"],
  ["bearers update", "north", "nothing to change"],
  ["bearers update", "north --clear state", "not one of this command's flags"],
  ["bearers delete", "north south", '"south" is one argument too many'],
  ["bearers delete", "sessions/north", "neither an ID nor of the form bearers/{bearer}"],
  ["sessions members get", "fire", "MEMBER is missing"],
  ["sessions move", "fire", "want one of automatic, unicast, broadcast"],
  ["keys import", "--key-file - --rand-file -", "only one can read standard input"],
])("%s %s says what is wrong", async (name, words, want) => {
  await expect(requestOf(name, words)).rejects.toThrow(want);
});

test("a misspelt key is named with its line and the nearest right one", async () => {
  await expect(requestOf("bearers create", ["-f", file("qci: 67\nbitrateBsp: 1M")])).rejects.toThrow(
    /input:2: bitrateBsp: unknown key.*bitrateBps/,
  );
});

test("arbitrary files either make a request or raise MbmsError", async () => {
  const key = fc.constantFrom(
    "tmgi",
    "fec",
    "loss",
    "delay",
    "serviceAreas",
    "mb2c",
    "multicast",
    "layout",
    "secure",
    "__proto__",
  );
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      fc.constantFrom("1", "1e999", "5s", "true", "", null, "\ud800"),
      fc.array(tie("value"), { maxLength: 2 }),
      fc.dictionary(key, tie("value"), { maxKeys: 3 }),
    ),
  }));
  await fc.assert(
    fc.asyncProperty(value, async (written) => {
      await requestOf("bearers update", ["b", "-f", file(JSON.stringify(written))]).catch((error) =>
        expect(error).toBeInstanceOf(MbmsError),
      );
    }),
    { numRuns: 60 },
  );
});
