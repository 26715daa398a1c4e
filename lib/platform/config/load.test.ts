import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { inspect } from "node:util";
import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { z } from "zod";
import { MbmsError } from "../../protocol/errors.js";
import { parseTmgi } from "../../protocol/tmgi.js";
import { duration, portRange, secret } from "./fields.js";
import { loadSettings } from "./load.js";

const directory = mkdtempSync(join(tmpdir(), "settings-"));
const file = join(directory, "mcxcast.yaml");
afterAll(() => rmSync(directory, { recursive: true }));

const schema = z.strictObject({
  mnc: z.string().optional(),
  count: z.int().default(1),
  enabled: z.boolean().default(false),
  holdOff: duration("30s"),
  ports: portRange().optional(),
  key: secret().optional(),
  bearers: z
    .array(z.strictObject({ tmgi: z.string().refine(parseTmgi), areas: z.array(z.int()) }))
    .default([]),
});

function load(content: string | Buffer, env = {}) {
  writeFileSync(file, content);
  return loadSettings("bearer", schema, { file, env });
}

function mistakes(content: string | Buffer, env = {}): string {
  try {
    load(content, env);
  } catch (error) {
    expect(error).toBeInstanceOf(MbmsError);
    return error.message.replaceAll(`${directory}/`, "");
  }
  return "none";
}

const TEXT =
  "# Zürich\nbearer:\n  mnc: 01\n  count: 010\n  bearers:\n    - tmgi: 000001001110\n      areas: [1, 2]\n";
const utf16be = (text: string) => Buffer.from(text, "utf16le").swap16();

test.each([
  ["UTF-8", TEXT],
  ["a byte-order mark", `\ufeff${TEXT}`],
  ["CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["CR", TEXT.replaceAll("\n", "\r")],
  ["UTF-16LE with CRLF", Buffer.from(`\ufeff${TEXT.replaceAll("\n", "\r\n")}`, "utf16le")],
  ["UTF-16BE", utf16be(`\ufeff${TEXT}`)],
  ["UTF-16LE without a mark", Buffer.from(TEXT, "utf16le")],
  ["UTF-16BE without a mark", utf16be(TEXT)],
])("reads the same in %s, and keeps leading zeros", (_, content) => {
  expect(load(content).settings).toEqual({
    mnc: "01",
    count: 10,
    enabled: false,
    holdOff: 30_000,
    bearers: [{ tmgi: "000001001110", areas: [1, 2] }],
  });
});

test.each(["", "# nothing\n", "bearer:\nredis:\n", "bearer:\n  count:\n"])(
  "%j gives the defaults",
  (text) => {
    const { shared, settings } = load(text);
    expect([shared.redis.address, settings.count]).toEqual([{ host: "127.0.0.1", port: 6379 }, 1]);
  },
);

test.each([
  ["redis:\n  adress: x:1\n", "mcxcast.yaml:2: redis.adress: unknown key; did you mean address?"],
  ["\nreddis: {}\n", "mcxcast.yaml:2: reddis: unknown section; did you mean redis?"],
  ["bearer:\n  count: many\n", "mcxcast.yaml:2: bearer.count: want a number"],
  ["bearer:\n  enabled: yes\n", "mcxcast.yaml:2: bearer.enabled: want true or false"],
  ["bearer:\n  holdOff: 30\n", /^mcxcast.yaml:2: bearer.holdOff: "30" is not a duration with a unit/],
  ["bearer:\n  ports: 9-1\n", /^mcxcast.yaml:2: bearer.ports: "9-1" is not a range/],
  ["bearer:\n  bearers:\n    - areas: []\n", "mcxcast.yaml:3: bearer.bearers[0].tmgi: is required"],
  [
    "bearer:\n  bearers:\n    - areas: []\n      tmgi: 12\n",
    /^mcxcast.yaml:4: bearer.bearers\[0\].tmgi: .*TMGI/,
  ],
  ["log: {}\nlog: {}\n", "mcxcast.yaml:2: Map keys must be unique"],
  ["log:\n\tlevel: info\n", /^mcxcast.yaml:2: Tabs/],
  ["log: {}\n---\nlog: {}\n", "mcxcast.yaml:2: want one YAML document"],
  ["- log\n", /^mcxcast.yaml:1: want sections/],
  ["log: &a\n  level: *a\n", /^mcxcast.yaml: .*circular/],
  ["bearer:\n  key: {file: gone}\n", /^mcxcast.yaml:2: bearer.key: cannot read gone: ENOENT/],
  ["bearer:\n  key: {env: GONE}\n", "mcxcast.yaml:2: bearer.key: the variable GONE is not set"],
  ["grpc:\n  host: 0.0.0.0\n", /^mcxcast.yaml:2: grpc.host: 0.0.0.0 is beyond loopback/],
  ["grpc:\n  host: '::'\n  tokens: [{name: a, role: viewer, token: 0123456789abcdef}]\n", /beyond loopback/],
  [
    "grpc:\n  certificates: [{commonName: a, role: viewer}]\n",
    /^mcxcast.yaml:2: .* needs grpc.tls.clientCaFile/,
  ],
  [Buffer.from("log: {}\n# Z\xfcrich\n", "latin1"), "mcxcast.yaml:2: not valid UTF-8 text"],
])("names the line and key of the mistake in %j", (content, want) => {
  expect(mistakes(content)).toMatch(want);
});

test("reports every mistake at once", () => {
  expect(mistakes("log:\n  level: loud\nbearer:\n  count: x\n  holdOff: y\n").split("\n")).toHaveLength(3);
});

test("allowInsecure lets the API beyond loopback", () => {
  expect(load("grpc: {host: 0.0.0.0, allowInsecure: true}").shared.grpc.host).toBe("0.0.0.0");
});

test("another service's section is not looked into", () => {
  expect(mistakes("security:\n  keyEncryptionKey: {file: elsewhere}\n")).toBe("none");
});

test("anchors and merge keys work", () => {
  const text =
    "bearer:\n  bearers:\n    - &first {tmgi: '000001', areas: [7]}\n    - {<<: *first, tmgi: 000002}\n";
  expect(load(text).settings.bearers[1]).toEqual({ tmgi: "000002", areas: [7] });
});

test("variables override the file", () => {
  const { shared, settings } = load("bearer: {count: 2, holdOff: 1s}", {
    MCXCAST_BEARER_HOLD_OFF: "1.5m",
    MCXCAST_BEARER_MNC: "001",
    MCXCAST_BEARER_BEARERS: "[{tmgi: 000009, areas: [3]}]",
    MCXCAST_NATS_SERVERS: "[::1]:4222, nats.test:4222",
    MCXCAST_REDIS_TLS: "{}",
    MCXCAST_BEARER_PORT: "tcp://192.0.2.1:7101",
    MCXCAST_BEARER_SERVICE_HOST: "192.0.2.1",
  });
  expect(settings).toMatchObject({ count: 2, holdOff: 90_000, mnc: "001", bearers: [{ tmgi: "000009" }] });
  expect(shared.nats.servers.map(({ host }) => host)).toEqual(["::1", "nats.test"]);
  expect(shared.redis.tls).toEqual({});
});

test("a mistake in a variable names the variable", () => {
  expect(mistakes("bearer: {count: 2}", { MCXCAST_BEARER_COUNT: "x", MCXCAST_REDIS_ADRESS: "x:1" })).toBe(
    "MCXCAST_BEARER_COUNT: bearer.count: want a number\n" +
      "MCXCAST_REDIS_ADRESS: unknown variable; did you mean MCXCAST_REDIS_ADDRESS?",
  );
});

test.each([
  ["bearer: {key: {file: key.txt}}", {}],
  ["bearer: {key: {env: KEY}}", { KEY: "hunter2" }],
  ["bearer: {key: {env: GONE}}", { MCXCAST_BEARER_KEY: "hunter2" }],
  ["bearer: {key: {env: GONE}}", { MCXCAST_BEARER_KEY_FILE: join(directory, "key.txt") }],
])("reads the secret of %s with %j, and never prints it", (text, env) => {
  writeFileSync(join(directory, "key.txt"), "\ufeffhunter2\r\n");
  const { settings } = load(text, env);
  expect(settings.key.reveal()).toBe("hunter2");
  expect([JSON.stringify(settings), inspect(settings), `${settings.key}`].join()).not.toContain("hunter2");
});

test.each(['"hunter2', "*hunter2", "!hunter2", "[hunter2]", "|hunter2", "@hunter2", "a: hunter2"])(
  "the mistake in password %s does not show it",
  (password) => {
    const message = mistakes(`redis:\n  password: ${password}\n`);
    expect(message).toMatch(/^mcxcast.yaml/);
    expect(message).not.toContain("hunter2");
  },
);

test("any text either loads or raises MbmsError", () => {
  const words = [
    "bearer",
    "redis",
    "tls",
    "count",
    "key",
    "__proto__",
    "constructor",
    "<<",
    "&a ",
    "*a",
    "1",
    "~",
  ];
  const marks = [": ", ":\n  ", "\n", "\n  ", "- ", "[", "]", "{", "}", ",", "? ", "'"];
  fc.assert(
    fc.property(fc.array(fc.constantFrom(...words, ...marks), { maxLength: 12 }), (parts) => {
      expect(mistakes(parts.join(""))).toMatch(/^(none$|mcxcast.yaml)/);
    }),
  );
});
