import fc from "fast-check";
import { parse as parseWithSdpTransform } from "sdp-transform";
import { describe, expect, test } from "vitest";
import { MbmsError } from "../errors.js";
import { SERVICE_KINDS } from "../service-kind.js";
import { bodyParts } from "../sip/body.js";
import type { Entity } from "../sip/message.js";
import { canonicalUri } from "../sip/uri.js";
import { parseTmgi } from "../tmgi.js";
import {
  announcementRequest,
  cancellationRequest,
  keyDownloadRequest,
  mediaLines,
  parseGroupDocument,
  parseUsageMessage,
  reportRequest,
} from "./index.js";

const USAGE = "application/vnd.3gpp.mcvideo-mbms-usage-info+xml";
const INFO = "application/vnd.3gpp.mcvideo-info+xml";
const TMGI = parseTmgi("00000100f110");
const entity = (type: string, ...chunks: (string | Buffer)[]): Entity => ({
  headers: [["Content-Type", type]],
  body: Buffer.concat(chunks.map((chunk) => Buffer.from(chunk))),
});
const multipart = (...parts: [string, string][]) =>
  entity(
    "multipart/mixed;boundary=b1",
    ...parts.map(([type, text]) => `--b1\r\nContent-Type: ${type}\r\n\r\n${text}\r\n`),
    "--b1--\r\n",
  );
const usage = (inside: string) =>
  `<mcvideo-mbms-usage-info xmlns="urn:3gpp:ns:mcvideoMbmsUsage:1.0">${inside}<version>1</version></mcvideo-mbms-usage-info>`;
const status = (inside: string, value = "listening") =>
  usage(
    `<mbms-listening-status><mbms-listening-status>${value}</mbms-listening-status>${inside}</mbms-listening-status>`,
  );
const REPORT = status("<session-id>sip:café-81@pf.example.org</session-id><TMGI>00000100F110</TMGI>");
const BOB = `<mcvideoinfo xmlns="urn:3gpp:ns:mcvideoInfo:1.0"><mcvideo-Params><mcvideo-request-uri type="Normal">
  <mcvideoURI>sip:%62ob@EXAMPLE.org</mcvideoURI></mcvideo-request-uri></mcvideo-Params></mcvideoinfo>`;
const SDP = `v=0
o=- 1 1 IN IP4 192.0.2.10
s=-
c=IN IP4 0.0.0.0
t=0 0
a=FEC-declaration:0 encoding-id=1
a=FEC-OTI-extension: 0 ACAEAA==
a=mbms-repair: 0 min-buffer-time=500
m=video 9 UDP/MBMS-FEC/RTP/AVP 97
m=audio 9 UDP/MBMS-FEC/RTP/AVP 96
m=application 9 udp MCVideo
m=application 9 UDP/MBMS-REPAIR *
m=application 40100 udp MCVideo
c=IN IP4 233.252.0.1/16
a=fmtp:MCVideo mc_transmission_ssrc=287454020
a=key-mgmt:mikey ARoFAQ==
`;
const ANNOUNCEMENT = multipart(
  ["application/sdp", SDP],
  [
    USAGE,
    usage(`<announcement><TMGI>00000100F110</TMGI><QCI>67</QCI><GPMS>5</GPMS>
      <mbms-service-areas><mbms-service-area-id>00fF</mbms-service-area-id></mbms-service-areas></announcement>
      <announcement><TMGI>000002</TMGI><mbms-service-areas>0100010002</mbms-service-areas>
      <report-suspension>0</report-suspension></announcement>
      <announcement><TMGI>000003</TMGI></announcement>`),
  ],
  [INFO, BOB],
);
const pidf = (inside: string) =>
  entity(
    "application/pidf+xml",
    `<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:v="urn:3gpp:ns:mcvideoPresInfo:1.0" entity="sip:fire-1@Example.org">${inside}</presence>`,
  );
const EMERGENCY = `<v:groupStatus ModifiedBy="sip:alice@example.org"> emergency </v:groupStatus>
  <v:additionalData groupCallOngoing="1" groupBroadcastAlias="sip:all@example.org" groupRegroupAlias="sip:merged@example.org"/>`;

describe("reading", () => {
  const utf16 = Buffer.from(`\ufeff<?xml version="1.0" encoding="UTF-16"?>${REPORT}`, "utf16le");
  test.each([
    ["a multipart body", multipart([USAGE, REPORT], [INFO, BOB])],
    ["a body that is not multipart", entity(USAGE.toUpperCase(), REPORT)],
    [
      "a quoted boundary, a preamble, padding and an unknown binary part",
      entity(
        'Multipart/Related ; type="a;b"; BOUNDARY="=_a (b)+"',
        "preamble\r\n--=_a (b)+ \r\ncontent-type:application/octet-stream\r\n\r\n",
        Buffer.from([0, 0xff, 0x0d, 0x0a, 0x2d, 0x2d]),
        `\r\n--=_a (b)+\r\ncontent-type:\r\n ${USAGE}\r\n\r\n${REPORT}\r\n--=_a (b)+--\r\nepilogue`,
      ),
    ],
    [
      "nested parts",
      entity(
        "multipart/mixed;boundary=o",
        "--o\nContent-Type: multipart/mixed;boundary=b1\n\n",
        multipart([USAGE, REPORT]).body,
        "\n--o--",
      ),
    ],
    ["a namespace prefix", entity(USAGE, REPORT.replace(/<(\/?)/g, "<$1u:").replace("xmlns", "xmlns:u"))],
    ["a byte-order mark", entity(USAGE, `\ufeff<?xml version="1.0"?>${REPORT}`)],
    ["blank lines before the declaration", entity(USAGE, `\r\n <?xml version="1.0"?>${REPORT}\r\n\0`)],
    ["UTF-16LE", entity(USAGE, utf16)],
    ["UTF-16BE", entity(USAGE, Buffer.from(utf16).swap16())],
    ["UTF-16 without a mark", entity(`${USAGE};charset=utf-16`, utf16.subarray(2))],
    [
      "declared Latin-1",
      entity(USAGE, Buffer.from(`<?xml version='1.0' encoding='ISO-8859-1'?>${REPORT}`, "latin1")),
    ],
    ["Latin-1 by media type", entity(`${USAGE}; charset="iso-8859-1"`, Buffer.from(REPORT, "latin1"))],
    ["white space around values", entity(USAGE, REPORT.replaceAll(">", ">\n  ").replaceAll("</", " \t</"))],
    [
      "lower-case hex, TGMI, CDATA and comments",
      entity(USAGE, REPORT.replace(/<TMGI>.*<\/TMGI>/, "<TGMI><![CDATA[000001]]><!-- x -->00f110</TGMI>")),
    ],
    [
      "unknown elements",
      entity(
        USAGE,
        REPORT.replace("<TMGI>", '<x:TMGI xmlns:x="urn:x">?</x:TMGI><anyExt><q>5</q></anyExt><TMGI>'),
      ),
    ],
    ["another spelling of the URI", entity(USAGE, REPORT.replace("sip:café-81@pf", "SIP:%63af%c3%a9-81@PF"))],
  ])("a report with %s says the same", (_name, message) => {
    expect(parseUsageMessage(message).content).toEqual({
      kind: "report",
      listening: [
        {
          listening: true,
          generalPurpose: false,
          sessionUri: "sip:caf%C3%A9-81@pf.example.org",
          tmgis: [TMGI],
        },
      ],
    });
  });

  test.each([
    ["listening", "true", true],
    ["listening", "false", false],
    ["not-listening", "false", true],
    ["not-listening", "true", false],
  ])("%s to a call with general-purpose %s is about that subchannel: %s", (value, flag, generalPurpose) => {
    const text = status(
      `<session-id>sip:c@d</session-id><general-purpose>${flag}</general-purpose><TMGI>000001</TMGI>`,
      value,
    );
    expect(parseUsageMessage(entity(USAGE, text)).content).toMatchObject({ listening: [{ generalPurpose }] });
  });

  test.each([
    ["a DOCTYPE", entity(USAGE, `<!DOCTYPE a [<!ENTITY b "c">]>${REPORT}`), "XML_MALFORMED"],
    ["a cut document", entity(USAGE, REPORT.slice(0, -5)), "XML_MALFORMED"],
    ["octets that are not UTF-8", entity(USAGE, Buffer.from(REPORT, "latin1")), "XML_MALFORMED"],
    ["an unknown encoding", entity(`${USAGE};charset=ebcdic`, REPORT), "XML_ENCODING_UNSUPPORTED"],
    ["deep nesting", entity(USAGE, usage("<a>".repeat(32) + "</a>".repeat(32))), "XML_TOO_LARGE"],
    ["too many elements", entity(USAGE, usage("<a/>".repeat(20_000))), "XML_TOO_LARGE"],
    ["another root", entity(USAGE, BOB), "XML_INVALID"],
    ["no usage body", entity("text/plain", "hello"), "BODY_UNSUPPORTED"],
    ["no status", entity(USAGE, usage("")), "REPORT_INVALID"],
    ["no subject", entity(USAGE, status("<TMGI>000001</TMGI>")), "REPORT_INVALID"],
    ["an unknown status", entity(USAGE, REPORT.replace(">listening", ">maybe")), "REPORT_INVALID"],
    ["a short TMGI", entity(USAGE, REPORT.replace("F110", "")), "TMGI_MALFORMED"],
  ])("%s is refused", (_name, message, reason) => {
    expect(() => parseUsageMessage(message)).toThrow(expect.objectContaining({ reason }));
  });

  test("an announcement gives a receiver all that it needs", () => {
    const generalPurpose = {
      host: "233.252.0.1",
      port: 40100,
      ssrc: 0x11223344,
      keyMessage: Buffer.from("011a0501", "hex"),
    };
    expect(parseUsageMessage(ANNOUNCEMENT)).toMatchObject({
      service: "mcvideo",
      user: "sip:bob@example.org",
      content: {
        bearers: [
          { tmgi: TMGI, qci: 67, serviceAreas: [255], reportSuspension: true, generalPurpose },
          {
            tmgi: { serviceId: 2 },
            serviceAreas: [1, 2],
            reportSuspension: false,
            generalPurpose: undefined,
          },
        ],
        cancelled: [{ tmgi: { serviceId: 3 } }],
        fec: { symbolSize: 32, maxSourceSymbols: 1024, minBufferMs: 500 },
      },
    });
  });

  test("group data has all its fields, and a remainder that only real differences change", () => {
    const tuple = (id: string) => `<tuple id="${id}"><status><v:affiliation client="c"/></status></tuple>`;
    const document = parseGroupDocument(pidf(tuple("a") + tuple("b") + EMERGENCY));
    expect(document?.data).toEqual({
      group: "sip:fire-1@example.org",
      status: "emergency",
      statusChangedBy: "sip:alice@example.org",
      callOngoing: true,
      broadcastAlias: "sip:all@example.org",
      regroupAlias: "sip:merged@example.org",
    });
    const remainder = (inside: string) => parseGroupDocument(pidf(inside))?.remainder;
    expect(remainder(`${tuple("b")}\n${tuple("a")}<x:y xmlns:x="urn:x"/><v:p-id>7</v:p-id>`)).toBe(
      document?.remainder,
    );
    expect(remainder(tuple("a") + EMERGENCY)).not.toBe(document?.remainder);
    expect(remainder("<v:groupStatus>evacuating</v:groupStatus>")).not.toBe(remainder(""));
  });

  test("a damaged body is read or raises MbmsError", () => {
    const samples = fc.constantFrom(ANNOUNCEMENT, multipart([USAGE, REPORT], [INFO, BOB]), pidf(EMERGENCY));
    fc.assert(
      fc.property(
        samples,
        fc.array(fc.tuple(fc.noBias(fc.nat()), fc.nat(255)), { maxLength: 3 }),
        (sample, edits) => {
          const body = Buffer.from(sample.body);
          for (const [at, octet] of edits) body[at % body.length] = octet;
          try {
            void (parseGroupDocument({ ...sample, body }) ?? parseUsageMessage({ ...sample, body }));
          } catch (error) {
            expect(error).toBeInstanceOf(MbmsError);
          }
        },
      ),
      { numRuns: 500 },
    );
  });
});

describe.each(SERVICE_KINDS)("writing %s", (service) => {
  const envelope = {
    service,
    from: "sip:mbms@example.org",
    to: "sip:bob@example.org",
    user: "sip:b&o'<b>@example.org",
  };
  const codecs = {
    video: [{ payloadType: 96, encoding: "H264/90000" }],
    audio: [{ payloadType: 97, encoding: "AMR-WB/16000" }],
  };

  test.each([
    { host: "233.252.0.1", fec: { symbolSize: 32, maxSourceSymbols: 1024, minBufferMs: 500 } },
    { host: "ff3e::1", fec: undefined },
  ])("another SDP parser finds each line where the Map says, at $host", ({ host, fec }) => {
    const generalPurpose = { host, port: 40100, ssrc: 0xffffffff, keyMessage: Buffer.from("key") };
    const bearer = {
      tmgi: TMGI,
      qci: 67,
      frequency: 3450,
      serviceAreas: [0, 65535],
      reportSuspension: true,
      generalPurpose,
    };
    const request = announcementRequest(envelope, [bearer], { ...codecs, fec });
    const text = bodyParts(request)[0].body.toString();
    const { media } = parseWithSdpTransform(text);
    const lines = mediaLines(service, { fec: fec !== undefined });
    const hasFec = service === "mcvideo" && fec !== undefined;
    expect(media[lines.video - 1]?.type).toBe(service === "mcvideo" ? "video" : undefined);
    expect(media[lines.audio - 1]).toMatchObject({
      type: "audio",
      port: 9,
      rtp: [{ payload: 97, codec: "AMR-WB" }],
    });
    expect(media[lines.control - 1]).toMatchObject({
      port: 9,
      payloads: service === "mcvideo" ? "MCVideo" : "MCPTT",
    });
    // sdp-transform cuts a protocol short at a hyphen.
    expect(text.match(/^m=.*/gm)?.[lines.fec - 1]).toBe(
      hasFec ? "m=application 9 UDP/MBMS-REPAIR *" : undefined,
    );
    expect(media[lines.generalPurpose - 1]).toMatchObject({ port: 40100, ssrcs: [{ id: 0xffffffff }] });
    expect(text.includes("a=FEC-OTI-extension:0 ACAEAA==\r\n")).toBe(hasFec);
    expect(parseUsageMessage(request)).toMatchObject({
      service,
      user: canonicalUri(envelope.user),
      content: { bearers: [bearer] },
    });
  });

  test("a cancellation has no areas, GPMS or SDP", () => {
    const parts = bodyParts(cancellationRequest(envelope, [{ tmgi: TMGI, qci: 65 }]));
    expect(parts.map(({ type }) => type)).toEqual(
      [USAGE, INFO].map((type) => type.replace("mcvideo", service)),
    );
    expect(parts[0].body.toString()).toContain(
      "<announcement><TMGI>00000100F110</TMGI><QCI>65</QCI></announcement><version>1</version>",
    );
  });

  test("key downloads and reports are read as they were written", () => {
    const download = {
      scope: "explicit",
      groups: ["sip:a&b@c"],
      keyMessage: Buffer.from([0, 13, 10, 255, 13]),
    } as const;
    expect(parseUsageMessage(keyDownloadRequest(envelope, download)).content).toMatchObject(download);
    const report = {
      listening: [{ listening: false, generalPurpose: true, tmgis: [TMGI] }],
      suspension: { suspending: true, suspended: [TMGI], others: [{ serviceId: 2 }] },
    };
    expect(parseUsageMessage(reportRequest(envelope, report)).content).toMatchObject(report);
  });
});
