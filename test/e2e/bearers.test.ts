import fc from "fast-check";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import {
  Bearer_FullPolicy,
  Fec_Encoder,
  Reservation_State,
} from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { Urgency } from "../../lib/api/generated/mcxcast/v1/common.js";
import { Mapping_State, Session_Placement } from "../../lib/api/generated/mcxcast/v1/session.js";
import { pause } from "../../lib/platform/backoff.js";
import { BEARER_RESULT } from "../../lib/protocol/diameter/index.js";
import { actionKind } from "../../tools/lab/bmsc/index.js";
import { Recording } from "../../tools/lab/demo/recording.js";
import { type CallOptions, type Lab, type LabBearer, type LabCall, startLab } from "../../tools/lab/index.js";
import { DEFAULT_CLIP, readVideo } from "../../tools/lab/media/input.js";
import { peakRate, planVideo } from "../../tools/lab/media/programme.js";

// Real bearers and full cells, through the service processes, as simulated handsets see them.

const { MAPPED, WAITING, SIGNALLING_ONLY } = Mapping_State;
/** One such call fits a bearer of 1 Mbit/s, and two do not. */
const HALF = { bitrateBps: 550_000 };

let lab: Lab;

beforeAll(async () => {
  const settings = { bearer: { mb2c: { reconnect: "200ms", drain: "300ms" } }, media: { holdDown: "100ms" } };
  lab = await startLab({ cluster: { settings, replicas: { bearer: 2 } } });
});

afterAll(() => lab?.close());

function createBearer(bearer: object = {}, service?: "mcptt"): Promise<LabBearer> {
  return lab.createBearer({ service, bearer: { bitrateBps: 1_000_000, ...bearer } });
}

/** Two listeners, and one member who stays on unicast. */
function createCall(bearer: LabBearer | undefined, options: Partial<CallOptions> = {}): Promise<LabCall> {
  return lab.createCall({ bearer, members: 3, listeners: 2, session: HALF, ...options });
}

async function startOnAir(bearer: LabBearer, options?: Partial<CallOptions>): Promise<LabCall> {
  const call = await createCall(bearer, options);
  call.controlling.grant();
  await call.untilPath("BROADCAST");
  return call;
}

/** `expect.poll` belongs to one test, and these helpers serve several at once. */
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 20_000, interval: 50 });
const expectMappings = (call: LabCall, wanted: object[]) =>
  eventually(async () => expect((await call.read()).mappings).toMatchObject(wanted));
const atBmsc = ({ resource }: LabBearer) => lab.bmsc.bearers().find(({ tmgi }) => tmgi === resource.tmgi);

/** Waits until each of these handsets has had more packets by that path. */
async function untilMore(
  path: "broadcast" | "unicast",
  handsets: LabCall["handsets"],
  count = 10,
): Promise<void> {
  const before = handsets.map((handset) => handset.tally()[path]);
  const fewest = () => Math.min(...handsets.map((handset, index) => handset.tally()[path] - before[index]));
  await eventually(() => expect(fewest()).toBeGreaterThanOrEqual(count));
}

async function expectNothingMissed(call: LabCall): Promise<void> {
  await call.untilDelivered();
  await eventually(() => {
    const tallies = call.handsets.map((handset) => handset.tally());
    const account = JSON.stringify([call.name, tallies, call.handsets.map(({ receiver }) => receiver.stats)]);
    expect(
      tallies.flatMap(({ missing }) => missing),
      account,
    ).toEqual([]);
  });
}

/** Paging, then four Unmaps, and no Map between them. */
async function expectMovedToUnicast(bearer: LabBearer, { group }: LabCall): Promise<void> {
  const kinds = () => bearer.seen.filter((packet) => packet.group === group).map(({ kind }) => kind);
  await eventually(() => expect(kinds().join(" ")).toMatch(/map paging unmap unmap unmap unmap/));
}

describe.concurrent("a full bearer", () => {
  test("an emergency video call pushes a routine one off, and no handset of either loses a frame", async ({
    expect,
  }) => {
    const programme = planVideo(await readVideo(DEFAULT_CLIP), {
      minMs: 6000,
      maxMs: 6000,
      packetsPerSecond: 1000,
    });
    const session = peakRate([programme]);
    const bearer = await createBearer({ bitrateBps: Math.round(session.bitrateBps * 1.7) });
    const routine = await startOnAir(bearer, { session: { ...session, priority: 255 } });
    const emergency = await createCall(bearer, { session });
    const play = (call: LabCall) => {
      const recordings = call.handsets.map((handset) => {
        const recording = new Recording([{ transmitter: call.controlling.transmitter, programme }]);
        handset.onMedia = (media, packet) => recording.push(media, packet);
        return recording;
      });
      return {
        done: call.play(programme.payloads).done,
        frames: () => recordings.map(({ intact }) => intact.video),
      };
    };

    const first = play(routine);
    await untilMore("broadcast", routine.listeners);
    emergency.controlling.grant({ urgency: "emergency" });
    const second = play(emergency);
    await emergency.untilPath("BROADCAST");
    await routine.untilPath("UNICAST");
    await expectMovedToUnicast(bearer, routine);
    await Promise.all([first.done, second.done]);

    await expect.poll(() => [...first.frames(), ...second.frames()]).toEqual(Array(6).fill(200));
    for (const handset of emergency.listeners) expect(handset.tally().broadcast).toBeGreaterThan(0);
    expect(routine.listeners.map(({ events }) => events.some(({ kind }) => kind === "paging"))).toEqual([
      true,
      true,
    ]);
    expect(atBmsc(bearer)).toMatchObject({ policedPackets: 0, malformedPackets: 0 });
  });

  test("a voice call that waits is paged, wins when it is upgraded, and the other returns when it ends", async ({
    expect,
  }) => {
    const bearer = await createBearer({ bitrateBps: 150_000, fullPolicy: Bearer_FullPolicy.WAIT }, "mcptt");
    const holder = await startOnAir(bearer, { session: {} });
    const waiter = await createCall(bearer, { session: { priority: 9 } });
    waiter.controlling.grant();
    const flows = [holder, waiter].map((call) => call.sendNumbered({ packetsPerSecond: 40, octets: 160 }));
    await expectMappings(waiter, [{ state: WAITING, detail: expect.stringContaining("no room") }]);
    await expect
      .poll(() => bearer.seenOf("paging", waiter.group))
      .toMatchObject([{ destination: { port: 40100 } }]);

    await lab.sessions.updateSession({ session: { name: waiter.name, urgency: Urgency.IMMINENT_PERIL } });
    await waiter.untilPath("BROADCAST");
    await untilMore("broadcast", waiter.listeners);
    await flows[1].stop();
    await expectNothingMissed(waiter);
    await waiter.close();
    await holder.untilPath("BROADCAST");
    await untilMore("broadcast", holder.listeners);
    await flows[0].stop();
    await expectNothingMissed(holder);
    expect(bearer.seenOf("unmap", holder.group)).toHaveLength(4);
  });

  test("carries only the signalling of a call that does not fit, until there is room for its media", async ({
    expect,
  }) => {
    const bearer = await createBearer({ fullPolicy: Bearer_FullPolicy.SIGNALLING_ONLY });
    const holder = await startOnAir(bearer);
    const call = await createCall(bearer, { session: { ...HALF, priority: 9 } });
    call.controlling.grant();
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    await expectMappings(call, [{ state: SIGNALLING_ONLY, listenerCount: 2 }]);
    call.controlling.end();
    await expect
      .poll(() => call.handsets.map(({ control }) => control.at(-1)?.path))
      .toEqual(["broadcast", "broadcast", "unicast"]);
    call.controlling.grant();
    await untilMore("unicast", call.handsets);
    expect(bearer.countOf("rtp")).toBe(0);

    await holder.close();
    await untilMore("broadcast", call.listeners);
    await flow.stop();
    await expectNothingMissed(call);
    expect(bearer.seenOf("unmap", call.group)).toEqual([]);
  });

  test("a sender that overruns its reservation goes to unicast, and its neighbour is unharmed", async ({
    expect,
  }) => {
    const bearer = await createBearer({ bitrateBps: 500_000 });
    const session = { bitrateBps: 150_000 };
    const [honest, greedy] = [await startOnAir(bearer, { session }), await startOnAir(bearer, { session })];
    const flows = [
      honest.sendNumbered({ packetsPerSecond: 50 }),
      greedy.sendNumbered({ packetsPerSecond: 2000, octets: 1000, count: 100 }),
    ];
    await greedy.untilPath("UNICAST");
    await expectMovedToUnicast(bearer, greedy);
    await Promise.all([flows[0].stop(), flows[1].done]);
    for (const call of [honest, greedy]) await expectNothingMissed(call);
    expect(honest.listeners.map((handset) => handset.tally().unicast)).toEqual([0, 0]);
    expect(atBmsc(bearer)?.policedPackets).toBe(0);
  });

  test("a seeded random run of calls never overbooks it, and ends with all its capacity free", async ({
    expect,
  }) => {
    const bearer = await createBearer();
    const idle = bearer.resource.capacity;
    const plan = fc.record({
      bitrateBps: fc.constantFrom(150_000, 300_000, 450_000),
      priority: fc.nat(3),
      urgency: fc.constantFrom(Urgency.NORMAL, Urgency.NORMAL, Urgency.NORMAL, Urgency.EMERGENCY),
      packets: fc.integer({ min: 20, max: 60 }),
    });
    const plans = fc.sample(plan, 20);
    async function runCalls(): Promise<void> {
      for (let next = plans.pop(); next; next = plans.pop()) {
        const { packets, ...session } = next;
        const call = await createCall(bearer, { members: 2, session });
        call.controlling.grant();
        await call.sendNumbered({ packetsPerSecond: 50, octets: session.bitrateBps / 8 / 50, count: packets })
          .done;
        await expectNothingMissed(call);
        await call.close();
      }
    }
    let running = true;
    const run = Promise.all(Array.from({ length: 5 }, runCalls)).finally(() => (running = false));
    const states = new Set<Reservation_State>();
    async function watch(): Promise<void> {
      for (; running; await pause(30)) {
        const { reservations } = await lab.bearers.listReservations({ parent: bearer.name });
        for (const { state } of reservations) states.add(state);
        const held = reservations.filter(({ state }) => state !== Reservation_State.WAITING);
        expect(held.reduce((sum, { bitrateBps }) => sum + bitrateBps, 0)).toBeLessThanOrEqual(
          idle?.freeBps ?? 0,
        );
      }
    }
    await Promise.all([run, watch()]);
    expect(states).toEqual(
      new Set([Reservation_State.GRANTED, Reservation_State.WAITING, Reservation_State.PREEMPTED]),
    );
    expect(bearer.countOf("rtp")).toBeGreaterThan(0);
    expect(atBmsc(bearer)?.policedPackets).toBe(0);
    await expect.poll(async () => (await bearer.refresh()).capacity).toEqual(idle);
  });
});

describe.concurrent("placement and FEC", () => {
  test("an operator moves a conversation to unicast and back", async ({ expect }) => {
    const bearer = await createBearer();
    const call = await startOnAir(bearer);
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    await lab.sessions.moveConversation({ name: call.name, placement: Session_Placement.UNICAST });
    await expectMovedToUnicast(bearer, call);
    await expect.poll(async () => (await bearer.refresh()).capacity?.reservedBps).toBe(0);
    await lab.sessions.moveConversation({ name: call.name, placement: Session_Placement.AUTOMATIC });
    await untilMore("broadcast", call.listeners);
    await flow.stop();
    await expectNothingMissed(call);
  });

  test("a group whose members hear different bearers goes out once on each", async ({ expect }) => {
    const pair = [await createBearer(), await createBearer({ serviceAreas: [2] })];
    const call = await createCall(undefined, { members: 4, listeners: 0 });
    await Promise.all(call.handsets.map((handset, index) => handset.gainCoverage(pair[index % 2])));
    call.controlling.grant();
    await call.untilPath("BROADCAST", call.handsets);
    await call.sendNumbered({ packetsPerSecond: 100, count: 30 }).done;
    await expectNothingMissed(call);
    expect(pair.map((bearer) => bearer.countOf("rtp"))).toEqual([30, 30]);
    expect(call.handsets.map((handset) => handset.tally().unicast)).toEqual([0, 0, 0, 0]);
  });

  test("a bearer for media alone is mapped from another's general purpose subchannel", async ({ expect }) => {
    const signalling = await createBearer({ bitrateBps: 32_000 });
    const media = await createBearer({ generalPurposeBearer: signalling.name });
    const call = await createCall(signalling);
    await Promise.all(call.listeners.map((handset) => handset.gainCoverage(media)));
    call.controlling.grant();
    await call.untilPath("BROADCAST");
    await call.sendNumbered({ packetsPerSecond: 100, count: 30 }).done;
    await expectNothingMissed(call);
    await expectMappings(call, [{ state: MAPPED, bearer: media.name, tmgi: media.resource.tmgi }]);
    expect([signalling.countOf("rtp"), media.countOf("rtp"), media.countOf("map")]).toEqual([0, 30, 0]);
    expect((await signalling.refresh()).capacity).toMatchObject({
      reservedBps: 0,
      signallingBps: expect.toSatisfy((bps) => bps > 8000),
    });
  });

  test("the BM-SC adds the FEC when asked, and handsets repair with it", async ({ expect }) => {
    const bearer = await createBearer({
      bitrateBps: 3_000_000,
      fec: { encoder: Fec_Encoder.BMSC, loss: 0.15 },
    });
    const call = await startOnAir(bearer, { loss: 0.05 });
    await call.sendNumbered({ packetsPerSecond: 60, octets: 1000, count: 120 }).done;
    await expectNothingMissed(call);
    for (const handset of call.listeners) expect(handset.tally().repaired).toBeGreaterThan(0);
    expect(atBmsc(bearer)).toMatchObject({ fec: true, policedPackets: 0 });
  });
});

describe("the BM-SC", () => {
  test("restarts in mid-call, and broadcast returns unaided and outlives several lifetimes of its TMGI", async () => {
    const bearer = await createBearer();
    const call = await startOnAir(bearer);
    const flow = call.sendNumbered({ packetsPerSecond: 25 });
    const { tmgi: lost } = bearer.resource;
    lab.bmsc.tmgiLifetimeS = 3;
    const restarted = lab.bmsc.restart(2500);
    await untilMore("unicast", call.listeners);
    await restarted;
    await untilMore("broadcast", call.listeners);
    const { tmgi, etag } = await bearer.refresh();
    expect(tmgi).not.toBe(lost);
    expect(call.handsets[2].tally().missing.filter((number) => number < call.sentCount - 25)).toEqual([]);

    const resumedAt = call.sentCount;
    const refreshes = () =>
      lab.bmsc.requests.filter(
        (each) => actionKind(each) === "refresh" && each.allocation?.refresh[0] === tmgi,
      );
    await expect.poll(() => refreshes().length, { interval: 200, timeout: 30_000 }).toBeGreaterThanOrEqual(5);
    lab.bmsc.tmgiLifetimeS = 3600;
    await flow.stop();
    await call.untilDelivered();
    expect(await bearer.refresh()).toMatchObject({ tmgi, etag });
    expect(
      call.handsets.flatMap((handset) => handset.tally().missing.filter((number) => number >= resumedAt)),
    ).toEqual([]);
  });

  test("ends a bearer, whose call is on unicast at once and returns when it is activated again", async () => {
    const bearer = await createBearer();
    const call = await startOnAir(bearer);
    lab.bmsc.misbehave({ refuseBearer: BEARER_RESULT.noResources });
    await lab.bmsc.endBearer(bearer.resource.tmgi);
    await call.untilPath("UNICAST");
    const flow = call.sendNumbered({ packetsPerSecond: 50 });
    lab.bmsc.misbehave({});
    await untilMore("broadcast", call.listeners);
    await flow.stop();
    await expectNothingMissed(call);
  });
});

test("a frozen MB2-C leader is replaced without a packet lost, and hangs up when it wakes", async () => {
  const call = await startOnAir(await createBearer());
  const flow = call.sendNumbered({ packetsPerSecond: 25 });
  const replicas = lab.cluster.replicas("bearer");
  const leads = (index: number) => replicas[index].metric("mcxcast_bearer_mb2c_leader");
  const [leader, other] = (await leads(0)) ? [0, 1] : [1, 0];
  replicas[leader].freeze();
  await expect.poll(() => lab.bmsc.peers()).toHaveLength(2);
  replicas[leader].thaw();
  await expect.poll(() => lab.bmsc.peers()).toHaveLength(1);
  await expect.poll(() => Promise.all([leader, other].map(leads))).toEqual([0, 1]);
  await flow.stop();
  await expectNothingMissed(call);
  expect(call.listeners.map((handset) => handset.tally().unicast)).toEqual([0, 0]);
  expect(new Set(lab.bmsc.requests.map(({ restartCounter }) => restartCounter)).size).toBe(1);
});
