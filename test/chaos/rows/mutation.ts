// Valid input, damaged at random, against each parser that we wrote. Only MbmsError may come out, and quickly.
import assert from "node:assert/strict";
import { groupDocument, parseGroupDocument } from "../../../lib/protocol/announcement/group-data.js";
import {
  announcementRequest,
  parseUsageMessage,
  reportRequest,
} from "../../../lib/protocol/announcement/usage-message.js";
import * as diameter from "../../../lib/protocol/diameter/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { FecDecoder, FecEncoder, planFec } from "../../../lib/protocol/fec/index.js";
import { buildKeyMessage, decodeKeyMessage } from "../../../lib/protocol/mikey/index.js";
import { decodeControl, explainControl } from "../../../lib/protocol/rtcp/index.js";
import { parseSdp } from "../../../lib/protocol/sdp/description.js";
import { bodyParts } from "../../../lib/protocol/sip/body.js";
import { formatSipMessage, readSipDatagram } from "../../../lib/protocol/sip/message.js";
import { SipStream } from "../../../lib/protocol/sip/stream.js";
import {
  deriveMaster,
  generateTrafficKey,
  SrtcpReceiver,
  SrtcpSender,
} from "../../../lib/protocol/srtp/index.js";
import { parseTmgi } from "../../../lib/protocol/tmgi.js";
import { parseXml } from "../../../lib/protocol/xml/parse.js";
import { Kms } from "../../../tools/lab/kms/index.js";
import { VECTORS } from "../../wire/vectors.js";

const MAX_PARSE_MS = 1000;
const EXTREMES = [0, 1, 0x7f, 0x80, 0xff, 0x0a, 0x22, 0x3b, 0x3c];
const SERVER = "sip:mbms@example.org";
const USER = "sip:bob@example.org";
const RTCP = VECTORS.map(({ hex }) => Buffer.from(hex, "hex"));

function mutate(seed, random) {
  const pick = (limit) => Math.floor(random() * limit);
  let bytes = Buffer.from(seed);
  for (let edits = 1 + pick(4); edits > 0; edits--) {
    const at = pick(bytes.length);
    const [head, tail] = [bytes.subarray(0, at), bytes.subarray(at)];
    const kind = pick(6);
    if (kind === 0) bytes[at] ^= 1 << pick(8);
    else if (kind === 1) bytes[at] = pick(256);
    else if (kind === 2) bytes[at] = EXTREMES[pick(EXTREMES.length)];
    else if (kind === 3) bytes = Buffer.concat([head, tail.subarray(1 + pick(16))]);
    else if (kind === 4) bytes = Buffer.concat([head, tail.subarray(0, 1 + pick(64)), tail]);
    else if (pick(4) === 0) bytes = head;
  }
  return bytes;
}

function sipRequests() {
  const envelope = { service: "mcvideo", from: SERVER, to: USER, user: USER };
  const tmgi = parseTmgi("00000100f110");
  const generalPurpose = { host: "239.192.0.1", port: 40100, ssrc: 7 };
  const fec = { symbolSize: 256, maxSourceSymbols: 1024, minBufferMs: 500 };
  const codec = (payloadType, encoding) => [{ payloadType, encoding }];
  const offer = { video: codec(96, "H264/90000"), audio: codec(0, "PCMU/8000"), fec };
  return [
    announcementRequest(
      envelope,
      [{ tmgi, qci: 67, serviceAreas: [1], reportSuspension: true, generalPurpose }],
      offer,
    ),
    reportRequest(envelope, { listening: [{ listening: true, tmgis: [tmgi], generalPurpose: true }] }),
  ];
}

const partsOfType = (pattern) =>
  sipRequests()
    .flatMap(bodyParts)
    .filter(({ type }) => pattern.test(type))
    .map(({ body }) => body);

/** Each gives valid inputs, and a function that reads one as far as the product would. */
const PARSERS = {
  RTCP: () => ({ seeds: RTCP, parse: (bytes) => [explainControl(bytes), decodeControl(bytes)] }),
  SRTCP() {
    const master = deriveMaster(generateTrafficKey("csk", "mcvideo"));
    const sender = new SrtcpSender(master);
    const seeds = RTCP.map((packet) => sender.protect(packet));
    const parse = (bytes) => {
      const opened = new SrtcpReceiver([master]).unprotect(bytes);
      assert.equal(
        typeof opened !== "string",
        seeds.some((seed) => seed.equals(bytes)),
        "a forgery was accepted",
      );
      if (typeof opened === "string") throw new MbmsError("SRTCP_REFUSED", opened);
    };
    return { seeds, parse };
  },
  FEC() {
    const plan = planFec(
      { loss: 0.1, delayMs: 500, mtu: 1500, bitrateBps: 4e6 },
      { bitrateBps: 1e6, packetsPerSecond: 120 },
    );
    const encoder = new FecEncoder(plan);
    const seeds = Array.from({ length: 12 }, (_, index) => {
      const packet = Buffer.alloc(304, index);
      packet.writeUInt32BE(encoder.add(1, packet, 0, 300, 0), 300);
      return packet;
    });
    encoder.closeBlock();
    while (encoder.pending) seeds.push(...encoder.work());
    const decoder = new FecDecoder({ ...plan, holdMs: 40 });
    let nowMs = 0;
    const parse = (bytes) => {
      decoder.expire(++nowMs);
      return nowMs % 2 ? decoder.source(1, bytes, nowMs) : decoder.repair(bytes, nowMs);
    };
    return { seeds, parse };
  },
  SIP: () => ({
    seeds: sipRequests().map(formatSipMessage),
    parse: (bytes) => [new SipStream(65_536).push(bytes), parseUsageMessage(readSipDatagram(bytes).message)],
  }),
  SDP: () => ({ seeds: partsOfType(/sdp/), parse: (bytes) => parseSdp(bytes.toString()) }),
  XML() {
    const { body, headers } = groupDocument("mcvideo", {
      group: "sip:g@example.org",
      status: "emergency",
      callOngoing: true,
    });
    const parse = (bytes) =>
      bytes.includes("pidf") ? parseGroupDocument({ headers, body: bytes }) : parseXml(bytes);
    return { seeds: [...partsOfType(/xml/), body], parse };
  },
  Diameter() {
    const origin = { host: "gcs.example.org", realm: "example.org" };
    const bearers = [{ action: "start", tmgi: "00000100f110", serviceAreas: [1, 2] }];
    const action = {
      origin,
      sessionId: "s;1",
      destinationRealm: origin.realm,
      features: 1,
      allocation: { count: 2, refresh: ["00000200f110"] },
      bearers,
    };
    const request = { request: true, hopByHop: 1, endToEnd: 2, ...diameter.encodeGcsActionRequest(action) };
    const answer = diameter.encodeGcsActionAnswer(request, {
      origin,
      resultCode: 2001,
      restartCounter: 3,
      bearers: [{ tmgi: "00000100f110", result: 1 }],
    });
    const parse = (bytes) => {
      const message = diameter.decodeDiameterMessage(bytes);
      return message.request
        ? diameter.decodeGcsActionRequest(message)
        : diameter.decodeGcsActionAnswer(message);
    };
    return { seeds: [request, answer].map(diameter.encodeDiameterMessage), parse };
  },
  MIKEY() {
    const kms = new Kms();
    const key = generateTrafficKey("musik", "mcvideo");
    const message = buildKeyMessage({
      community: kms.community,
      signer: kms.provision(SERVER),
      recipient: USER,
      key,
      timeMs: Date.now(),
    });
    return { seeds: [message], parse: decodeKeyMessage };
  },
};

export function mutationRows(inputs) {
  return Object.entries(PARSERS).map(([name, prepare]) => ({
    fault: `Mutated ${name}`,
    scene: null,
    run(_, random) {
      const { seeds, parse } = prepare();
      for (const seed of seeds) parse(seed);
      let refused = 0;
      for (let count = 0; count < inputs; count++) {
        const bytes = mutate(seeds[count % seeds.length], random);
        const startMs = performance.now();
        try {
          parse(bytes);
        } catch (error) {
          assert.ok(error instanceof MbmsError, `${error.stack} for ${bytes.toString("hex")}`);
          refused++;
        }
        assert.ok(performance.now() - startMs < MAX_PARSE_MS, `it hung on ${bytes.toString("hex")}`);
      }
      return { note: `${inputs} inputs, ${refused} refused, no crash` };
    },
  }));
}
