import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Bearer_State } from "../../lib/api/generated/mcxcast/v1/bearer.js";
import { EventServiceService } from "../../lib/api/generated/mcxcast/v1/event.js";
import { Key_Purpose, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import {
  Announcement_State,
  NotificationServiceService,
  type User,
} from "../../lib/api/generated/mcxcast/v1/notification.js";
import { Member_Path } from "../../lib/api/generated/mcxcast/v1/session.js";
import type { GrpcClient } from "../../lib/platform/grpc/client.js";
import { parseSocketAddress } from "../../lib/protocol/address.js";
import {
  type Announcement,
  type GroupData,
  type KeyDownload,
  reportRequest,
} from "../../lib/protocol/announcement/index.js";
import { decodeKeyMessage } from "../../lib/protocol/mikey/index.js";
import { decodeControl } from "../../lib/protocol/rtcp/index.js";
import { formatSipMessage } from "../../lib/protocol/sip/message.js";
import { type Tmgi, parseTmgi } from "../../lib/protocol/tmgi.js";
import { CENSUS_FORMAT } from "../../services/notification/roster/upkeep.js";
import { type Lab, type LabBearer, startLab } from "../../tools/lab/index.js";
import type { SipCore } from "../../tools/lab/sip/index.js";
import { dissect } from "./dissect.js";

let lab: Lab;
let core: SipCore;
let apis: GrpcClient<typeof NotificationServiceService>[];
let api: (typeof apis)[number];
let areas = 100;

beforeAll(async () => {
  const notification = {
    announcements: { firstRetry: "100ms", maxRetry: "400ms" },
    groupData: { repeats: 2, repeatInterval: "100ms" },
    suspension: { holdOff: "1s" },
    bearerAnnouncement: { enabled: true, interval: "500ms" },
  };
  lab = await startLab({
    secure: true,
    cluster: { replicas: { notification: 2 }, settings: { notification } },
  });
  core = lab.sipCore as SipCore;
  core.setServers(replicas().map(({ settings }) => parseSocketAddress(settings.notification.sip.listen)));
  apis = [0, 1].map((index) => lab.cluster.client(NotificationServiceService, index));
  [api] = apis;
});
afterAll(() => lab?.close());

const replicas = () => lab.cluster.replicas("notification");
const progress = (bearer: LabBearer) => api.listAnnouncements({ parent: bearer.name });
const tmgiOf = (bearer: LabBearer): Tmgi => parseTmgi(bearer.resource.tmgi);
const newBearer = (fields = {}) =>
  lab.createBearer({ egress: "mb2u", bearer: { serviceAreas: [++areas], ...fields } });
const refused = (reason: string) => expect.objectContaining({ reason });

async function addUser(id: string, bearer: LabBearer, fields: Partial<User> = {}) {
  const uri = `sip:${id}@example.org`;
  const got = { announcements: [] as Announcement[], keys: [] as KeyDownload[], data: [] as GroupData[] };
  const mood = { refuses: false };
  const take =
    <T>(list: T[]) =>
    (item: T) => {
      if (mood.refuses) throw new Error("136 not now");
      list.push(item);
    };
  const phone = core.addHandset({
    service: "mcvideo",
    user: uri,
    onAnnouncement: take(got.announcements),
    onKeyDownload: take(got.keys),
    onGroupData: (data) => got.data.push(data),
  });
  const { name } = await api.createUser({
    userId: id,
    user: { uri, serviceAreas: bearer.resource.serviceAreas, ...fields },
  });
  const hear = (listening = true) =>
    phone.reportListening({ listening, generalPurpose: true, tmgis: [tmgiOf(bearer)] });
  return { name, uri, phone, mood, hear, ...got };
}

/** A group whose subscribers have had their first NOTIFY. The first `listeners` of them hear the bearer. */
async function addGroup(id: string, bearer: LabBearer, count: number, listeners: number) {
  const feed = core.addGroup({ service: "mcvideo", group: `sip:${id}@example.org` });
  const users = await Promise.all(
    Array.from({ length: count }, (_, index) => addUser(`${id}-${index}`, bearer)),
  );
  for (const { name, phone } of users)
    await api.createSubscription({ parent: name, subscription: feed.subscribe(phone) });
  await expect.poll(() => progress(bearer)).toMatchObject({ confirmedCount: count });
  for (const user of users.slice(0, listeners)) expect(await user.hear()).toBe(200);
  expect(new Set(await feed.notify({}))).toEqual(new Set([200]));
  const onAir = () =>
    bearer.seenOf("groupData").map(({ payload }) => decodeControl(payload)[0].status ?? "normal");
  return { feed, users, onAir, unicasts: () => users.map(({ data }) => data.length - 1) };
}

describe("the API", () => {
  test("a retry takes effect once, on any replica, and an ID has one user however it is spelled", async () => {
    const request = { requestId: "r1", user: { uri: "sip:once@example.org" } };
    const [user, again] = await Promise.all(apis.map((each) => each.createUser(request)));
    expect(again).toEqual(user);
    await expect(apis[1].createUser({ user: { uri: "SIP:%6Fnce@EXAMPLE.org" } })).rejects.toEqual(
      refused("USER_EXISTS"),
    );
    const update = { requestId: "r2", user: { name: user.name, etag: user.etag, serviceAreas: [9] } };
    expect(await api.updateUser(update)).toEqual(await apis[1].updateUser(update));
    await expect(api.updateUser({ ...update, requestId: "r3" })).rejects.toEqual(refused("ETAG_CONFLICT"));

    const subscription = { group: "sip:g@example.org", dialog: { callId: "c", subscriberTag: "t" } };
    await api.createSubscription({ parent: user.name, subscription });
    await expect(apis[1].createSubscription({ parent: user.name, subscription })).rejects.toEqual(
      refused("SUBSCRIPTION_EXISTS"),
    );
    await api.deleteUser({ name: user.name });
    expect(await apis[1].listSubscriptions({ parent: "users/-" })).toMatchObject({ subscriptions: [] });
    await expect(apis[1].getUser({ name: user.name })).rejects.toEqual(refused("USER_NOT_FOUND"));
    expect((await apis[1].createUser({ user: request.user })).name).not.toBe(user.name);
  });

  test("text that could break out of a header is refused, with the field's name", async () => {
    await expect(api.createUser({ user: { uri: "sip:a@b\r\nX: y" } })).rejects.toThrow(/user\.uri/);
    await expect(api.createUser({ user: { uri: "sip:a@b", serviceAreas: [65536] } })).rejects.toThrow(
      /service_areas/,
    );
    const subscription = {
      group: "sip:g@b",
      dialog: { callId: "c", subscriberTag: "t" },
      forward: { notifierTag: "a;b" },
    };
    await expect(api.createSubscription({ parent: "users/x", subscription })).rejects.toThrow(
      /forward\.notifier_tag/,
    );
  });
});

describe("announcing", () => {
  test("a bearer is announced once to those in its areas, again when it changes, and cancelled for one who leaves", async () => {
    const bearer = await newBearer({ fec: { loss: 0.1 } });
    const [inside, outside] = [
      await addUser("inside", bearer),
      await addUser("outside", bearer, { serviceAreas: [9] }),
    ];
    await expect.poll(() => progress(bearer)).toMatchObject({ totalCount: 1, confirmedCount: 1 });
    const { generalPurposeSubchannel: general, fec } = bearer.resource;
    expect(inside.announcements).toMatchObject([
      {
        bearers: [
          {
            tmgi: tmgiOf(bearer),
            generalPurpose: { host: general.address, port: general.port, ssrc: general.ssrc },
          },
        ],
        fec: { symbolSize: fec.symbolSize, maxSourceSymbols: fec.maxSourceSymbols, minBufferMs: 500 },
      },
    ]);
    expect([await inside.hear(), await outside.hear()]).toEqual([200, 403]);

    await lab.bearers.updateBearer({ bearer: { name: bearer.name, bitrateBps: 9_000_000 } });
    await lab.bearers.updateBearer({ bearer: { name: bearer.name, frequency: 3450 } });
    await expect
      .poll(() => inside.announcements.map(({ bearers }) => bearers[0].frequency))
      .toEqual([undefined, 3450]);

    await api.updateUser({ user: { name: inside.name, serviceAreas: [9] } });
    await expect.poll(() => inside.announcements[2]?.cancelled).toMatchObject([{ tmgi: tmgiOf(bearer) }]);
    expect(await api.getUser({ name: inside.name })).toMatchObject({ heardBearers: [] });
    expect(outside.announcements).toEqual([]);
    const isBearerAnnouncement = ({ payload }) => payload.toString("latin1", 4, 8) === "MCV3";
    await expect.poll(() => bearer.seen.some(isBearerAnnouncement)).toBe(true);
  });

  test("a refusal is shown and retried, and a bearer for media alone comes with its general purpose one", async () => {
    const bearer = await newBearer();
    const user = await addUser("moody", bearer);
    await expect.poll(() => progress(bearer)).toMatchObject({ confirmedCount: 1 });
    user.mood.refuses = true;
    const media = await newBearer({
      serviceAreas: bearer.resource.serviceAreas,
      generalPurposeBearer: bearer.name,
    });
    await expect
      .poll(() => progress(media))
      .toMatchObject({
        announcements: [
          { state: Announcement_State.RETRYING, stateDetail: expect.stringMatching(/488.*136 not now/) },
        ],
      });
    user.mood.refuses = false;
    await expect.poll(() => progress(media)).toMatchObject({ confirmedCount: 1 });
    expect(user.announcements[1].bearers.map(({ generalPurpose }) => generalPurpose !== undefined)).toEqual([
      true,
      false,
    ]);
    await api.reannounceUser({ name: user.name });
    await expect.poll(() => user.announcements.length).toBe(3);
  });

  test("keys go to those who may have them, again on rotation, and tshark reads them", async () => {
    const keys = lab.cluster.client(KeyServiceService);
    const group = "sip:secret@example.org";
    const wire: Buffer[] = [];
    const unwatch = core.watch((request) => {
      wire.push(
        formatSipMessage({
          ...request,
          headers: request.headers.filter(([name]) => name !== "Content-Length"),
        }),
      );
    });
    const own = await keys.generateKey({ key: { purpose: Key_Purpose.MUSIK, group } });
    const bearer = await newBearer({ secure: true, fec: {} });
    const [member, other] = [
      await addUser("member", bearer, { groups: [group] }),
      await addUser("other", bearer),
    ];
    await expect.poll(() => progress(bearer)).toMatchObject({ confirmedCount: 2 });
    const downloads = ({ keys: got }) => got.map(({ scope, groups }) => [scope, ...groups].join(" "));
    // The default MuSiK is made along with the bearer, so either key may come first.
    member.keys.sort((a, b) => a.scope.localeCompare(b.scope));
    expect([downloads(member), downloads(other)]).toEqual([["default", `explicit ${group}`], ["default"]]);
    const held = async () => (await api.getUser({ name: member.name })).confirmedKeyIds;
    const keyIds = member.keys.map(({ keyMessage }) => decodeKeyMessage(keyMessage).keyId);
    expect((await held()).toSorted()).toEqual(keyIds.toSorted());

    const mscck = `keys/mscck-${bearer.name.split("/")[1]}`;
    await keys.rotateKey({ name: mscck });
    const mscckIds = () =>
      other.announcements.map(({ bearers }) => decodeKeyMessage(bearers[0].generalPurpose.keyMessage).keyId);
    await expect.poll(() => new Set(mscckIds()).size).toBe(2);
    await keys.rotateKey({ name: own.name });
    await expect.poll(async () => (await held()).length).toBe(3);
    await api.updateUser({ user: { name: member.name }, updateMask: ["groups"] });
    await expect.poll(held).toEqual([keyIds[0]]);
    expect([downloads(member).at(-1), downloads(other)]).toEqual([`default ${group}`, ["default"]]);

    await keys.revokeKey({ name: mscck });
    await expect.poll(() => progress(bearer)).toMatchObject({ confirmedCount: 0 });
    const late = await addUser("late", bearer);
    await expect.poll(() => late.keys.length).toBe(1);
    expect((await progress(bearer)).announcements[0]).toMatchObject({
      state: Announcement_State.PENDING,
      stateDetail: expect.stringContaining("MSCCK"),
    });
    expect(late.announcements).toEqual([]);

    unwatch();
    const frames = dissect(lab.cluster.directory, wire);
    expect(frames.filter(({ protocols }) => protocols.includes("mikey")).length).toBeGreaterThan(4);
    // tshark 4.0 has this remark for any SIP message with a zero octet in its body, whatever the media type.
    const expected = (message: Buffer) => (message.includes(0) ? ["", "Trailing stray characters"] : [""]);
    expect(frames.filter(({ complaints }, index) => !expected(wire[index]).includes(complaints))).toEqual([]);
  });
});

describe("group data", () => {
  test("a change goes on the air once, with its repeats, and by unicast to those who do not listen", async () => {
    const { feed, users, onAir, unicasts } = await addGroup("once", await newBearer(), 12, 10);
    expect(new Set(await feed.notify({ status: "emergency" }))).toEqual(new Set([200]));
    await expect.poll(onAir).toEqual(["emergency", "emergency", "emergency"]);
    expect(unicasts()).toEqual([...Array(10).fill(0), 1, 1]);

    await users[0].hear(false);
    await feed.notify({});
    await expect.poll(() => onAir().slice(3)).toEqual(["normal", "normal", "normal"]);
    expect(unicasts()).toEqual([1, ...Array(9).fill(0), 2, 2]);
  });

  test("late copies of older states neither go on the air nor reach a listener", async () => {
    const { feed, users, onAir, unicasts } = await addGroup("stale", await newBearer(), 2, 2);
    const states = [{ status: "emergency" }, {}, { status: "emergency" }, { status: "in-peril" }] as const;
    for (const { phone } of users)
      for (const state of states) expect(await feed.notify(state, { to: [phone] })).toEqual([200]);
    await expect.poll(() => onAir().filter((status) => status === "imminent-peril").length).toBe(3);
    expect(onAir().filter((status, at, all) => status !== all[at - 1])).toEqual([
      "emergency",
      "normal",
      "emergency",
      "imminent-peril",
    ]);
    expect(unicasts()).toEqual([0, 0]);
  });

  test("what a broadcast cannot say, or was not heard, goes by unicast", async () => {
    const { feed, users, onAir, unicasts } = await addGroup("rest", await newBearer(), 2, 1);
    const [early, late] = users;
    const to = [early.phone];
    await feed.notify({}, { to });
    await feed.notify({ callOngoing: true }, { to, affiliated: [late.uri] });
    await feed.notify(
      { broadcastAlias: `sip:${"a".repeat(300)}@example.org` },
      { to, affiliated: [late.uri] },
    );
    expect([unicasts(), onAir()]).toEqual([[3, 0], []]);

    await feed.notify({ status: "emergency" }, { to, affiliated: [late.uri] });
    await expect.poll(() => onAir().length).toBe(3);
    await late.hear();
    await feed.notify({ status: "emergency" }, { to: [late.phone] });
    expect(unicasts()).toEqual([3, 1]);

    expect(await feed.notify({}, { terminate: true })).toEqual([200, 200]);
    expect([unicasts(), await feed.notify({})]).toEqual([
      [4, 2],
      [481, 481],
    ]);
  });

  test("on a secure bearer, a listener without the MuSiK gets unicast", async () => {
    const bearer = await newBearer({ secure: true });
    const { feed, users, onAir, unicasts } = await addGroup("keyed", bearer, 2, 2);
    users[1].mood.refuses = true;
    await api.reannounceUser({ name: users[1].name });
    await users[1].hear();
    await feed.notify({ status: "emergency" });
    expect(unicasts()).toEqual([0, 1]);
    await expect.poll(() => bearer.seen.filter(({ payload }) => payload[0] === 0x80).length).toBe(3);
    expect(onAir()).toEqual([]);
  });
});

describe("reports and faults", () => {
  test("a user reports only for themselves", async () => {
    const bearer = await newBearer();
    const [a, b] = [
      await addUser("self-a", bearer, { publicIdentities: ["sip:self-a@example.org", "tel:+1555"] }),
      await addUser("self-b", bearer),
    ];
    const report = { listening: [{ listening: true, generalPurpose: true, tmgis: [tmgiOf(bearer)] }] };
    const ask = async (from: string, user: string, without = "") => {
      const request = reportRequest({ service: "mcvideo", from, to: "sip:mbms@example.org", user }, report);
      return (await core.send({ ...request, headers: request.headers.filter(([name]) => name !== without) }))
        .status;
    };
    expect([
      await ask(b.uri, a.uri),
      await ask(a.uri, a.uri, "P-Asserted-Identity"),
      await ask(a.uri, a.uri, "Content-Type"),
    ]).toEqual([403, 403, 415]);
    expect(await progress(bearer)).toMatchObject({ listeningCount: 0 });
    expect([await ask("tel:+1-555", a.uri), await ask("sip:self-b@EXAMPLE.org;user=ip", b.uri)]).toEqual([
      200, 200,
    ]);
  });

  test("reports move a member, also without Redis, and one that met an outage of NATS is applied later", async () => {
    const { cluster } = lab;
    const bearer = await newBearer();
    const call = await lab.createCall({ members: 4, listeners: 4, bearer, reporting: "sip" });
    call.controlling.grant();
    await call.untilPath("BROADCAST");
    const { sessionUri } = await call.read();
    const agents = call.handsets.map((handset) => call.sipUsers.get(handset).agent);
    const leave = (index: number) =>
      agents[index].reportListening({
        listening: false,
        generalPurpose: false,
        sessionUri,
        tmgis: [tmgiOf(bearer)],
      });
    const pathOf = async (index: number) =>
      (await call.readMembers()).find(({ name }) => name === call.handsets[index].memberName)?.path;

    await cluster.redis[0].kill();
    expect(await leave(0)).toBe(200);
    expect(await pathOf(0)).toBe(Member_Path.UNICAST);
    await expect(api.createUser({ user: { uri: "sip:no@example.org" } })).rejects.toEqual(
      refused("STORE_UNAVAILABLE"),
    );
    await cluster.redis[0].start();

    await cluster.nats[0].kill();
    expect(await leave(1)).toBe(503);
    await cluster.nats[0].start();
    await expect.poll(() => pathOf(1)).toBe(Member_Path.UNICAST);
    for (const replica of replicas())
      await expect.poll(() => replica.metric("mcxcast_notification_owed_reports")).toBe(0);
    await call.untilPath("BROADCAST", call.handsets.slice(2));

    await expect
      .poll(() => agents[2].reportSuspension({ suspending: true, suspended: [tmgiOf(bearer)], others: [] }))
      .toBe(200);
    await call.untilPath("UNICAST", call.handsets);
    await expect.poll(async () => (await bearer.refresh()).state).toBe(Bearer_State.ACTIVE);
    await call.close();
  });

  test("after Redis comes back empty and the announcer is killed, nobody is forgotten or told twice", async () => {
    const bearer = await newBearer();
    const { feed, users, onAir } = await addGroup("kept", bearer, 3, 3);
    await api.deleteUser({ name: users[2].name });
    await apis[1].listUsers({});
    await lab.cluster.redis[0].wipe();
    const roles = () =>
      Promise.all(replicas().map((replica) => replica.metric("mcxcast_notification_announcing")));
    await expect
      .poll(() =>
        api
          .createUser({ userId: "after", user: { uri: "sip:after@example.org" }, requestId: "a" })
          .catch(() => {}),
      )
      .toBeDefined();
    await expect.poll(async () => (await roles()).toSorted()).toEqual([0, 1]);
    const leader = replicas()[(await roles()).indexOf(1)];
    await leader.kill();
    await leader.start();

    await expect.poll(() => api.listUsers({}).catch(() => {})).toBeDefined();
    const newcomer = await addUser("newcomer", bearer);
    await expect
      .poll(() => progress(bearer))
      .toMatchObject({ totalCount: 3, confirmedCount: 3, listeningCount: 2 });
    expect([...users, newcomer].map(({ announcements }) => announcements.length)).toEqual([1, 1, 1, 1]);
    expect(await feed.notify({})).toEqual([200, 200, 481]);
    await feed.notify({ status: "emergency" });
    await expect.poll(onAir).toContain("emergency");
  });

  test("users that no replica could write back are reported", async () => {
    await expect
      .poll(async () => {
        const context = await lab.cluster.context("notification");
        const [entry, generation] = await Promise.all([
          context.bus.keyValue("notification").get("generation"),
          context.store.hash(context.store.key("notification", "meta")),
        ]);
        await context.stop();
        return (
          entry && CENSUS_FORMAT.decode(entry.value).generation === generation.get("generation")?.toString()
        );
      })
      .toBe(true);
    const events = lab.cluster
      .client(EventServiceService)
      .watchEvents({ resource: "users", recentCount: 100 });
    await Promise.all(replicas().map((replica) => replica.kill()));
    await lab.cluster.redis[0].wipe();
    await replicas()[0].start();
    for await (const { event } of events) {
      if (event)
        return expect(event.detail).toEqual({ $case: "problem", value: { reason: "USERS_NOT_FOUND" } });
    }
    expect.unreachable();
  });
});
