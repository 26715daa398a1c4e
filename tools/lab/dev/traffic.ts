import { randomInt } from "node:crypto";
import { pause } from "../../../lib/platform/backoff.js";
import { MbmsError } from "../../../lib/protocol/errors.js";
import type { Urgency } from "../../../lib/protocol/rtcp/index.js";
import type { ServiceKind } from "../../../lib/protocol/service-kind.js";
import { synthesiseSiren } from "../media/audio.js";
import { DEFAULT_CLIP, readVideo } from "../media/input.js";
import { type Programme, peakRate, planAudio, planVideo } from "../media/programme.js";
import type { BearerOptions, LabBearer } from "../scenario/bearer.js";
import type { LabCall } from "../scenario/call.js";
import type { Lab } from "../scenario/lab.js";

interface Group {
  readonly id: string;
  readonly members: number;
  readonly listeners: number;
  readonly urgency?: Urgency;
}

interface Site {
  readonly id: string;
  readonly service: ServiceKind;
  readonly bitrateBps: number;
  readonly groups: readonly Group[];
}

const SITES: readonly Site[] = [
  {
    id: "city-centre",
    service: "mcvideo",
    bitrateBps: 2_500_000,
    groups: [
      { id: "fire-1", members: 8, listeners: 7, urgency: "emergency" },
      { id: "police-4", members: 6, listeners: 5 },
    ],
  },
  {
    id: "harbour",
    service: "mcvideo",
    bitrateBps: 2_000_000,
    groups: [{ id: "rescue-2", members: 4, listeners: 4 }],
  },
  {
    id: "voice",
    service: "mcptt",
    bitrateBps: 400_000,
    groups: [
      { id: "dispatch", members: 10, listeners: 9 },
      // Too few hear the bearer for it to be used.
      { id: "logistics", members: 3, listeners: 1 },
    ],
  },
];

const LIMITS = { minMs: 1000, maxMs: 10_000, packetsPerSecond: 1000 };
/** A call ends and begins again after so many, which also bounds what its handsets remember. */
const TRANSMISSIONS_PER_CALL = 30;
const RETRY_MS = 5000;

export interface Traffic {
  readonly bearers: readonly LabBearer[];
  /** Settles once `signal` has aborted. */
  readonly done: Promise<unknown>;
}

/** Creates a few bearers, and keeps calls going on them. */
export async function startTraffic(
  lab: Lab,
  egress: Required<BearerOptions>["egress"],
  { signal, warn }: { readonly signal: AbortSignal; readonly warn: (text: string) => void },
): Promise<Traffic> {
  const programmes = {
    mcvideo: planVideo(await readVideo(DEFAULT_CLIP), LIMITS),
    mcptt: planAudio(synthesiseSiren(4000), LIMITS),
  };
  const opened = await Promise.all(
    SITES.map(async ({ id, service, bitrateBps, groups }, index) => {
      const bearer = await lab.createBearer({
        id,
        service,
        egress,
        bearer: { bitrateBps, serviceAreas: [index + 1] },
      });
      return { bearer, groups, programme: programmes[service] };
    }),
  );

  async function keepCalling(group: Group, bearer: LabBearer, programme: Programme): Promise<void> {
    while (!signal.aborted) {
      try {
        const call = await lab.createCall({
          ...group,
          bearer,
          reporting: "sip",
          session: peakRate([programme]),
        });
        await converse(call, group, programme, signal);
        await call.close();
      } catch (error) {
        if (signal.aborted) return;
        if (!(error instanceof MbmsError)) throw error;
        warn(`The call ${group.id} will be tried again: ${error.message}`);
        await pause(RETRY_MS, signal);
      }
    }
  }

  const calls = opened.flatMap(({ bearer, groups, programme }) =>
    groups.map((group) => keepCalling(group, bearer, programme)),
  );
  return { bearers: opened.map(({ bearer }) => bearer), done: Promise.all(calls) };
}

/** During every other transmission, one listener is out of coverage. */
async function converse(
  call: LabCall,
  { urgency = "normal" }: Group,
  programme: Programme,
  signal: AbortSignal,
): Promise<void> {
  const wanderer = call.listeners.at(-1);
  for (let turn = 0; turn < TRANSMISSIONS_PER_CALL && !signal.aborted; turn++) {
    call.controlling.grant({ urgency, transmitter: call.transmitter(call.controlling.transmitter.user) });
    const flow = call.play(programme.payloads);
    await (turn % 2 === 1 ? wanderer?.loseCoverage({ warningMs: 1000 }) : wanderer?.gainCoverage());
    await flow.done;
    call.controlling.end();
    await pause(randomInt(200, 2000), signal);
  }
}
