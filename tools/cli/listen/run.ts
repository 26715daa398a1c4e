import { existsSync, statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { formatSocketAddress, parseSocketAddress } from "../../../lib/protocol/address.js";
import { MbmsError, messageOf } from "../../../lib/protocol/errors.js";
import {
  type Announcement,
  MulticastReceiver,
  parseKeysFile,
  type ReceiverEvent,
  type ReceiverKey,
} from "../../../lib/receiver/index.js";
import { readInputText } from "../input.js";
import { formatJson, note, print, safeText } from "../output.js";
import { loadAnnouncement } from "./announcement.js";
import { Mb2uReceiver } from "./mb2u-receiver.js";
import { type ListenOptions, wholeNumber } from "./options.js";
import { Player } from "./player.js";
import { formatPlayerSdp, PLAYER_ORIGIN, playerLines } from "./player-sdp.js";
import { formatStats, hints, tell } from "./story.js";

const HINT_INTERVAL_MS = 1000;

export async function listen(options: ListenOptions): Promise<void> {
  const announcement = await loadAnnouncement(options);
  const keys = options.keys === undefined ? [] : parseKeysFile(await readInputText(options.keys));
  const seconds =
    options.duration === undefined ? undefined : wholeNumber("--duration", options.duration, 1, 2_000_000);
  const lines = playerLines(options, announcement);
  const secure = isSecure(announcement, keys);

  const warned = new Set<string>();
  const warn = (text: string): void => {
    if (!warned.has(text)) note(text);
    warned.add(text);
  };
  const stop = new AbortController();
  const stopped = new Promise((resolve) => stop.signal.addEventListener("abort", resolve));
  const finish = (): void => stop.abort();
  const player = new Player(lines, warn);
  const play = playOneGroup(player, () => options.once && finish());
  const timers: NodeJS.Timeout[] = [];
  let receiver: MulticastReceiver | Mb2uReceiver | undefined;
  try {
    const common = {
      groups: options.group === undefined ? undefined : [options.group],
      secure,
      followUnannounced: true,
      onEvent(event: ReceiverEvent): void {
        play(event);
        const told = tell(event);
        if (told) print(options.json ? formatJson(told.json, 0) : safeText(told.text));
      },
    };
    receiver =
      options.mb2u === undefined
        ? new MulticastReceiver({
            ...common,
            interface: options.interface,
            onError: (error) => stop.abort(error),
          })
        : new Mb2uReceiver(parseSocketAddress(options.mb2u), common);
    const { stats } = receiver;
    for (const key of keys) receiver.keys.add(key);
    receiver.announce(announcement);
    stop.signal.throwIfAborted();
    await writeSdp(options.sdp, formatPlayerSdp(lines));

    process.once("SIGINT", finish).once("SIGTERM", finish);
    timers.push(setInterval(() => hints(stats).forEach(warn), HINT_INTERVAL_MS));
    if (seconds !== undefined) timers.push(setTimeout(finish, 1000 * seconds));
    const subchannels = announcement.bearers.flatMap(({ generalPurpose }) => generalPurpose ?? []);
    note(`Listening for Map messages on ${subchannels.map(formatSocketAddress).join(", ")}. To play:`);
    note(`  ffplay -protocol_whitelist file,udp,rtp -listen_timeout 3600 ${shellWord(options.sdp)}`);
    await stopped;
  } finally {
    process.off("SIGINT", finish).off("SIGTERM", finish);
    timers.forEach(clearTimeout);
    receiver?.close();
    await player.close();
  }
  const { stats } = receiver;
  hints(stats).forEach(warn);
  print(options.json ? formatJson({ kind: "stats", ...stats }, 0) : formatStats(stats));
  if (stop.signal.reason instanceof MbmsError) throw stop.signal.reason;
}

/** Plays the first group that is mapped. When that one's subchannel has been left, the next that has media takes over. */
function playOneGroup(player: Player, onEnd: () => void): (event: ReceiverEvent) => void {
  let playing: string | undefined;
  return (event) => {
    if (event.kind === "mapped" || event.kind === "rtp") playing ??= event.group;
    if (!("group" in event) || event.group !== playing) return;
    if (event.kind === "rtp") player.send(event.media, event.packet);
    if (event.kind === "control" && ["end", "idle"].includes(event.message.kind)) player.endTransmission();
    if (event.kind === "drained") {
      playing = undefined;
      player.endTransmission();
      onEnd();
    }
  };
}

function isSecure({ bearers }: Announcement, keys: readonly ReceiverKey[]): boolean {
  const hasMscck = keys.some(({ type }) => type === "mscck");
  if (!hasMscck && bearers.some(({ generalPurpose }) => generalPurpose?.keyMessage)) {
    throw new MbmsError("KEY_NOT_FOUND", "the bearer is secure: give --keys a file with its MSCCK");
  }
  return hasMscck;
}

/** Replaces only a file of our own making: `--sdp` is easily mistaken for the announcement to read. */
async function writeSdp(path: string, sdp: string): Promise<void> {
  const holdsText = existsSync(path) && statSync(path).isFile() && statSync(path).size > 0;
  if (holdsText && !(await readInputText(path)).includes(`o=${PLAYER_ORIGIN}`)) {
    throw new MbmsError("FILE_EXISTS", `${path} was not written by mcxcast listen; give --sdp another name`);
  }
  try {
    await writeFile(path, sdp);
  } catch (cause) {
    throw new MbmsError("FILE_UNAVAILABLE", `cannot write ${path}: ${messageOf(cause)}`, { cause });
  }
}

function shellWord(path: string): string {
  return /^[\w./-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`;
}
