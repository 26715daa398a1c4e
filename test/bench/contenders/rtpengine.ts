import { spawnSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { procAddress, readProcDrops } from "../../../lib/platform/udp/proc-drops.js";
import { LabProcess } from "../../../tools/lab/cluster/process.js";
import { ensureProgram } from "../../../tools/lab/cluster/programs.js";
import { pin, type Rig } from "../rig.js";
import { type Contender, hostAddress, SOURCE_PORT, type Stream, UNICAST_PORT } from "../traffic.js";

const CONTROL_PORT = 2223;

/** Unpacks the package, since installing it starts a daemon. The first call needs the network. */
export async function fetchRtpengine() {
  const program = await ensureProgram({ program: "rtpengine", packages: ["rtpengine-daemon"] });
  const env = { ...process.env, ...program.env };
  const { stdout, stderr } = spawnSync(program.path, ["--version"], { env, encoding: "utf8" });
  const version = /\d+(\.\d+)+/.exec(`${stdout}${stderr}`)?.[0];
  if (!version || !/version/i.test(`${stdout}${stderr}`))
    throw new Error(`rtpengine does not run: ${stderr}`);
  return { ...program, version };
}

type Bencodable = string | Bencodable[] | { [key: string]: Bencodable };

function bencode(value: Bencodable): string {
  if (typeof value === "string") return `${Buffer.byteLength(value)}:${value}`;
  if (Array.isArray(value)) return `l${value.map(bencode).join("")}e`;
  return `d${Object.entries(value).flat().map(bencode).join("")}e`;
}

function sdp(host: number, port: number): string {
  const address = `IN IP4 ${hostAddress(host)}`;
  const lines = ["v=0", `o=- 1 1 ${address}`, "s=-", `c=${address}`, "t=0 0", `m=video ${port} RTP/AVP 96`];
  return `${lines.join("\r\n")}\r\na=rtpmap:96 H264/90000\r\n`;
}

async function createCalls(count: number): Promise<Stream[]> {
  const socket = createSocket("udp4");
  let cookie = 0;
  const ask = async (request: Record<string, Bencodable>): Promise<string> => {
    socket.send(
      `${cookie++} ${bencode({ ...request, ICE: "remove", flags: ["asymmetric"] })}`,
      CONTROL_PORT,
      "127.0.0.1",
    );
    const [reply] = await once(socket, "message", { signal: AbortSignal.timeout(10_000) });
    if (!String(reply).includes("6:result2:ok")) throw new Error(`rtpengine refused: ${reply}`);
    return String(reply);
  };
  const streams: Stream[] = [];
  try {
    for (let host = 1; host <= count; host++) {
      const call = { "call-id": `call-${host}`, "from-tag": "in" };
      await ask({ ...call, command: "offer", sdp: sdp(host, SOURCE_PORT) });
      const reply = await ask({ ...call, command: "answer", "to-tag": "out", sdp: sdp(host, UNICAST_PORT) });
      const port = Number(/m=video (\d+)/.exec(reply)?.[1]);
      streams.push({ copies: [{ host, port }], firstHost: host, unicastHosts: 1, broadcast: false });
    }
  } finally {
    socket.close();
  }
  return streams;
}

/** rtpengine in user space with one worker thread, and one call for each stream. */
export async function startRtpengine(rig: Rig, streamCount: number): Promise<Contender> {
  const { path, env } = await fetchRtpengine();
  const flags =
    "--config-file=none --foreground --log-stderr --log-level=3 --table=-1 --interface=127.0.0.1 " +
    `--listen-ng=127.0.0.1:${CONTROL_PORT} --port-min=8000 --port-max=9999 --num-threads=1 --timeout=3600`;
  const daemon = new LabProcess({
    name: "rtpengine",
    command: path,
    args: flags.split(" "),
    env,
    logPath: `${rig.directory}/rtpengine.log`,
    isReady: async () => readProcDrops().has(procAddress({ host: "127.0.0.1", port: CONTROL_PORT })),
  });
  rig.defer(() => daemon.kill());
  const contender = {
    name: "rtpengine",
    pid: 0,
    streams: [] as Stream[],
    // It stops reading a stream for good once that stream's queue has overflowed a few times.
    async restart() {
      await daemon.restart();
      contender.pid = daemon.pid ?? 0;
      contender.streams = await createCalls(streamCount);
      pin(contender.pid, rig.relayCore);
    },
  };
  await contender.restart();
  return contender;
}
