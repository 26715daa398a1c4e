import { afterAll, expect, test } from "vitest";
import {
  deriveGroupMaster,
  deriveGukId,
  deriveMaster,
  GroupMediaReceiver,
  GroupMediaSender,
  SRTCP_HIGH_INDEX,
  SrtcpReceiver,
  SrtcpSender,
} from "../../lib/protocol/srtp/index.js";
import { buildLibsrtp } from "../support/libsrtp.js";

const libsrtp = buildLibsrtp();
afterAll(() => libsrtp.close());

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");
const CSK = { key: hex("0f".repeat(16)), keyId: 0x2abcdef0, rand: hex("a5".repeat(16)), csId: 8 };
const GMK = { ...CSK, keyId: 0x0abcdef0, csId: 5 };
const USER = "sip:alice@example.org";

const control = [0, 1, 2, 50, 300].map((words) => {
  const packet = Buffer.concat([hex("80cc0000 fedcba98"), Buffer.alloc(4 * words, words)]);
  packet.writeUInt16BE(words + 1, 2);
  return packet;
});
// Across the wrap of the sequence number, with a CSRC and a header extension.
const media = ["fffa", "ffff", "0000", "0001"].map((sequence) =>
  hex(`9160 ${sequence} 00000001 87654321 0badcafe bede0001 10aa0000 ${"c3".repeat(1100)}`),
);

test.each([0, SRTCP_HIGH_INDEX, 2 ** 31 - 5])("libsrtp opens our SRTCP from index %d", (first) => {
  const sender = new SrtcpSender(deriveMaster(CSK), first);
  const sent = control.map((packet) => sender.protect(packet));
  expect(libsrtp.run("unprotect", "rtcp", deriveMaster(CSK), sent)).toEqual(control);
});

test("libsrtp refuses our SRTCP under another CS-ID", () => {
  const sent = new SrtcpSender(deriveMaster({ ...CSK, csId: 6 })).protect(hex("80cc0002 fedcba98 4d435630"));
  expect(libsrtp.run("unprotect", "rtcp", deriveMaster(CSK), [sent])).toEqual(["error 7"]);
});

test("we open libsrtp's SRTCP", () => {
  const receiver = new SrtcpReceiver([deriveMaster(CSK)]);
  const sent = libsrtp.run("protect", "rtcp", deriveMaster(CSK), control);
  expect(sent.map((packet) => receiver.unprotect(Buffer.from(packet)))).toEqual(control);
});

// libsrtp lacks RFC 4771, so the test takes the rollover counter off and puts it on.
const groupMaster = deriveGroupMaster(GMK, deriveGukId(GMK, USER));

test("libsrtp opens our group media", () => {
  const sender = new GroupMediaSender(GMK, USER);
  const sent = media.map((packet) => sender.protect(packet).subarray(0, -4));
  expect(libsrtp.run("unprotect", "rtp", groupMaster, sent)).toEqual(media);
});

test("we open libsrtp's group media", () => {
  const receiver = new GroupMediaReceiver([GMK]);
  const sent = libsrtp
    .run("protect", "rtp", groupMaster, media)
    .map((packet, place) => Buffer.concat([Buffer.from(packet), Buffer.of(0, 0, 0, place < 2 ? 0 : 1)]));
  expect(sent.map((packet) => receiver.unprotect(packet))).toEqual(media);
});
