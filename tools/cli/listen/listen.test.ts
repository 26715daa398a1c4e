import fc from "fast-check";
import { expect, test } from "vitest";
import { announcementRequest } from "../../../lib/protocol/announcement/index.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import { decodeRtp } from "../../../lib/protocol/rtp/index.js";
import { formatSipMessage } from "../../../lib/protocol/sip/message.js";
import { announcement, rtp, TMGI } from "../../../test/receiver/fixture.js";
import { loadAnnouncement, parseAnnouncementFile } from "./announcement.js";
import { formatPlayerSdp, playerLines } from "./player-sdp.js";
import { Splicer } from "./splicer.js";

const FLAGS = { sdp: "mcxcast.sdp", playerPort: "5104" };
const SDP = `v=0
o=- 1 1 IN IP4 192.0.2.10
s=-
c=IN IP4 0.0.0.0
t=0 0
a=FEC-declaration:0 encoding-id=1
a=FEC-OTI-extension:0 AQABAA==
a=mbms-repair:0 min-buffer-time=300
m=video 9 UDP/MBMS-FEC/RTP/AVP 97
a=rtpmap:97 H264/90000
a=FEC:0
m=application 9 udp MCVideo
m=application 40100 udp MCVideo
c=IN IP4 239.1.1.1/255
`;

test.each([
  ["as it is", Buffer.from(SDP)],
  ["with a byte-order mark and CRLF", Buffer.from(`\uFEFF${SDP.replaceAll("\n", "\r\n")}`)],
  ["in UTF-16", Buffer.from(`\uFEFF${SDP}`, "utf16le")],
])("reads an announcement's SDP %s, and writes the player's from it", (_, bytes) => {
  const read = parseAnnouncementFile(bytes);
  expect(read.bearers[0]?.generalPurpose).toMatchObject({ host: "239.1.1.1", port: 40100 });
  expect(read.fec).toEqual({ symbolSize: 256, maxSourceSymbols: 256, minBufferMs: 300 });
  expect(formatPlayerSdp(playerLines(FLAGS, read))).toMatch(
    /c=IN IP4 127.0.0.1\r\nt=0 0\r\nm=video 5104 RTP\/AVP 97\r\na=rtpmap:97 H264\/90000\r\n$/,
  );
});

test("reads a whole SIP announcement", () => {
  const envelope = {
    service: "mcptt",
    from: "sip:a@example.org",
    to: "sip:b@example.org",
    user: "sip:b@example.org",
  } as const;
  const offer = { video: [], audio: [{ payloadType: 99, encoding: "AMR-WB/16000" }] };
  const request = announcementRequest(envelope, announcement().bearers, offer);
  const via = ["Via", "SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK-1"] as const;
  const read = parseAnnouncementFile(formatSipMessage({ ...request, headers: [via, ...request.headers] }));
  expect(read.bearers[0]?.tmgi).toEqual(TMGI);
  expect(playerLines(FLAGS, read)).toMatchObject([{ kind: "audio", port: 5106, formats: ["99"] }]);
});

test("a damaged announcement either parses or raises MbmsError", () => {
  fc.assert(
    fc.property(fc.nat(SDP.length), fc.nat(12), fc.string(), (at, cut, text) => {
      try {
        expect(
          parseAnnouncementFile(Buffer.from(SDP.slice(0, at) + text + SDP.slice(at + cut))).bearers,
        ).toHaveLength(1);
      } catch (error) {
        expect(error).toBeInstanceOf(MbmsError);
      }
    }),
    { numRuns: 500 },
  );
});

test.each([
  [{}, /either --subchannel/],
  [{ subchannel: "239.1.1.1" }, /HOST:PORT/],
  [{ subchannel: "239.1.1.1:5", fecDelay: "100" }, /needs --fec-symbol-size/],
  [{ subchannel: "239.1.1.1:5", fecSymbolSize: "1e3" }, /--fec-symbol-size is "1e3"/],
  [{ subchannel: "239.1.1.1:5", video: "96 H264/90000 x\r\nc=IN IP4 192.0.2.1" }, /--video is/],
  [{ subchannel: "239.1.1.1:5", service: "mcptt" as const, audio: "none" }, /neither video nor audio/],
])("refuses the flags %j", async (flags, message) => {
  const options = { ...FLAGS, ...flags };
  await expect(loadAnnouncement(options).then((read) => playerLines(options, read))).rejects.toThrow(message);
});

test("the next transmitter continues the first one's stream; a simultaneous one is left out", () => {
  const splicer = new Splicer(90_000);
  expect(splicer.splice(rtp(5), 0)).toEqual(rtp(5));
  expect(splicer.splice(rtp(900, { ssrc: 8 }), 50)).toBeUndefined();
  splicer.release();
  const next = [901, 902].map((n) => decodeRtp(splicer.splice(rtp(n, { ssrc: 8 }), 100) ?? Buffer.alloc(0)));
  expect(next).toMatchObject([
    { ssrc: 7, sequence: 0, timestamp: 24_000 },
    { ssrc: 7, sequence: 1, timestamp: 27_000 },
  ]);
});
