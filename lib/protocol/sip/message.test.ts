import fc from "fast-check";
import { expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { bodyParts, formatMultipart } from "./body.js";
import { header, headerList, parseNameAddress, sequenceOf, topVia } from "./headers.js";
import { formatSipMessage, NO_BODY, readSipDatagram, type SipRequest } from "./message.js";
import { buildResponse, refusal } from "./response.js";
import { SipStream } from "./stream.js";

const HEAD = [
  "NOTIFY sip:pf.example.org SIP/2.0",
  "Via: SIP/2.0/UDP [2001:db8::9]:5070;branch=z9hG4bK1;rport, SIP/2.0/TCP far.example.org;branch=z9hG4bK0",
  'From: "Control, <room>; \\"1\\"" <sip:cf@example.org;x=1>;tag=c1',
  "To: sip:pf@example.org",
  "Call-ID: s1@example.org",
  "CSeq: 2 NOTIFY",
  "Event: presence",
];
const wire = (lines: string[], body = "") => Buffer.from(`${lines.join("\r\n")}\r\n\r\n${body}`);
const CLEAN = wire([...HEAD, "Content-Length: 3"], "é!");

function essence(bytes: Buffer) {
  const { message, fault } = readSipDatagram(bytes);
  const { host, port, parameters } = topVia(message);
  return {
    fault,
    via: [host, port, parameters.get("branch"), headerList(message, "Via").length],
    from: parseNameAddress(header(message, "From") ?? ""),
    rest: [
      header(message, "Call-ID"),
      sequenceOf(message),
      header(message, "Event"),
      message.body.toString(),
    ],
  };
}

test.each([
  ["clean", CLEAN],
  [
    "leading empty lines and trailing octets",
    Buffer.concat([Buffer.from("\r\n\r\n"), CLEAN, Buffer.from("junk")]),
  ],
  ["LF alone", Buffer.from(CLEAN.toString().replaceAll("\r\n", "\n"))],
  ["no Content-Length", wire(HEAD, "é!")],
  [
    "compact, folded and odd-case headers",
    wire(
      [
        HEAD[0],
        "v:SIP / 2.0 / UDP\r\n\t[2001:DB8::9] : 5070 ; BRANCH = z9hG4bK1",
        "VIA  : SIP/2.0/TCP far.example.org;branch=z9hG4bK0",
        "F:<sip:cf@example.org;x=1>\r\n ;\r\n TAG=c1",
        "t: <sip:pf@example.org>",
        "i:s1@example.org ",
        "cseq: 0002\r\n  NOTIFY",
        "o:presence",
        "l:3",
      ],
      "é!",
    ),
  ],
])("reads a message with %s", (_name, bytes) => {
  expect(essence(bytes)).toEqual({
    fault: undefined,
    via: ["2001:db8::9", 5070, "z9hG4bK1", 2],
    from: { uri: "sip:cf@example.org;x=1", tag: "c1" },
    rest: ["s1@example.org", { number: 2, method: "NOTIFY" }, "presence", "é!"],
  });
});

test.each([
  ["a short body", wire([...HEAD, "l: 9"], "x"), 400, "Content-Length is 9"],
  ["a negative length", wire([...HEAD, "l: -1"]), 400, "Content-Length"],
  ["two lengths", wire([...HEAD, "l: 0", "l: 1"], "x"), 400, "Content-Length"],
  ["a line without a colon", wire([...HEAD, "nonsense"]), 400, "nonsense"],
  ["no Call-ID", wire(HEAD.toSpliced(4, 1)), 400, "Call-ID"],
  ["two From headers", wire([...HEAD, "f: <sip:x@y>"]), 400, "several From"],
  ["another method in CSeq", wire(HEAD.with(5, "CSeq: 2 MESSAGE")), 400, "CSeq"],
  ["an oversized CSeq", wire(HEAD.with(5, "CSeq: 4294967296 NOTIFY")), 400, "CSeq"],
  ["another version", wire(HEAD.with(0, "NOTIFY sip:a SIP/3.0")), 505, "SIP/2.0"],
  ["too many headers", wire([...HEAD, ...Array(256).fill("X: y")]), 413, "256 headers"],
])("%s calls for a refusal with its reason", (_name, bytes, status, reason) => {
  const reply = refusal(readSipDatagram(bytes).fault as MbmsError);
  expect(reply.status).toBe(status);
  expect(header({ headers: reply.headers ?? [] }, "Warning")).toContain(reason);
});

test("a response echoes what RFC 3261 §8.2.6.2 and RFC 3581 §4 ask for", () => {
  const request = readSipDatagram(CLEAN).message as SipRequest;
  expect(
    formatSipMessage(buildResponse(request, { status: 200 }, { host: "192.0.2.7", port: 9988 }, "t9")),
  ).toEqual(
    wire([
      "SIP/2.0 200 OK",
      "Via: SIP/2.0/UDP [2001:db8::9]:5070;branch=z9hG4bK1;rport=9988;received=192.0.2.7",
      "Via: SIP/2.0/TCP far.example.org;branch=z9hG4bK0",
      HEAD[2],
      "To: sip:pf@example.org;tag=t9",
      HEAD[4],
      HEAD[5],
      "Content-Length: 0",
    ]),
  );
});

test("a value cannot start a header of its own", () => {
  const request = { method: "MESSAGE", uri: "sip:a", headers: [["X", "a\r\nY: b"] as const], body: NO_BODY };
  expect(() => formatSipMessage(request)).toThrow(expect.objectContaining({ reason: "SIP_HEADER_INVALID" }));
});

test("a stream gives the same messages and pings wherever it is cut", () => {
  const all = Buffer.concat([
    CLEAN,
    CLEAN,
    Buffer.from("\r\n\r\n"),
    wire([...HEAD, "l: 2000"], "x".repeat(2000)),
    Buffer.from("\r\n"),
    CLEAN,
  ]);
  fc.assert(
    fc.property(fc.array(fc.nat(all.length), { maxLength: 200, size: "max" }), (cuts) => {
      const stream = new SipStream(1000);
      const ends = [...cuts.sort((a, b) => a - b), all.length];
      const items = ends.flatMap((end, index) => stream.push(all.subarray(ends[index - 1] ?? 0, end)));
      expect(
        items.map((item) =>
          item.kind === "message" ? (item.fault?.reason ?? `${item.message.body}`) : item.kind,
        ),
      ).toEqual(["é!", "é!", "ping", "SIP_MESSAGE_TOO_LARGE", "é!"]);
      expect(stream.midMessage).toBe(false);
    }),
  );
});

test.each([
  ["no Content-Length", wire(HEAD), ["message", "broken"]],
  ["endless headers", Buffer.alloc(1001, "a"), ["broken"]],
  ["another protocol", wire(["GET / HTTP/1.1"]), ["broken"]],
])("a stream with %s ends", (_name, bytes, kinds) => {
  const stream = new SipStream(1000);
  expect([...stream.push(bytes), ...stream.push(CLEAN)].map(({ kind }) => kind)).toEqual(kinds);
});

test("binary parts survive a multipart body", () => {
  const bytes = fc
    .array(fc.oneof(fc.constantFrom(0x0d, 0x0a, 0x2d), fc.nat(255)), { minLength: 1 })
    .map((list) => Buffer.from(list));
  fc.assert(
    fc.property(fc.array(bytes, { minLength: 1, maxLength: 4 }), (bodies) => {
      const joined = formatMultipart(
        bodies.map((body) => ({ headers: [["Content-Type", "application/mikey"]], body })),
      );
      expect(bodyParts(joined).map(({ body }) => body)).toEqual(bodies);
    }),
  );
});

test.each([
  ["no closing boundary", "--b\r\n\r\nx", "BODY_MALFORMED"],
  ["another boundary", "--bb\r\n\r\nx\r\n--bb--", "BODY_MALFORMED"],
  ["33 parts", `${"--b\r\n\r\nx\r\n".repeat(33)}--b--`, "BODY_TOO_LARGE"],
  [
    "deep nesting",
    [..."edc"]
      .reduce((inner, b) => `c: multipart/mixed;boundary=${b}\r\n\r\n--${b}\r\n${inner}\r\n--${b}--`, "\r\nx")
      .replace(/^.*$/s, "--b\r\n$&\r\n--b--"),
    "BODY_TOO_LARGE",
  ],
])("a multipart body with %s is refused", (_name, text, reason) => {
  const entity = {
    headers: [["Content-Type", "multipart/mixed;boundary=b"] as const],
    body: Buffer.from(text),
  };
  expect(() => bodyParts(entity)).toThrow(expect.objectContaining({ reason }));
});

test("a damaged request is not SIP, or can be answered", () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(CLEAN.length - 1), fc.nat(255)), { maxLength: 6 }), (edits) => {
      const bytes = Buffer.from(CLEAN);
      for (const [at, octet] of edits) bytes[at] = octet;
      for (const item of new SipStream(1000).push(bytes)) {
        if (item.kind === "broken") expect(item.fault).toBeInstanceOf(MbmsError);
        if (item.kind !== "message") continue;
        const reply = item.fault ? refusal(item.fault) : { status: 200 };
        const response = buildResponse(item.message as SipRequest, reply, { host: "::1", port: 1 }, "t");
        expect(readSipDatagram(formatSipMessage(response)).message).toMatchObject({ status: reply.status });
      }
    }),
    { numRuns: 400 },
  );
});
