// Makes a dump from a lab cluster that holds every kind of record. After a build:
//
//   npx tsx test/stored/make-dump.ts test/stored/format-2.json
//
// Add one whenever a record format is added or raised. A dump that a release has made is never changed.

import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { Key_Purpose, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { NotificationServiceService } from "../../lib/api/generated/mcxcast/v1/notification.js";
import { msToDuration } from "../../lib/platform/grpc/values.js";
import { SERVICE_NAMES } from "../../lib/platform/service/names.js";
import { formatKeyId, generateTrafficKey } from "../../lib/protocol/srtp/index.js";
import { SECRET_FORMAT } from "../../services/security/secret-table.js";
import { type Lab, startLab } from "../../tools/lab/index.js";
import { until } from "../../tools/lab/until.js";
import { inNamespace, namespaceCommand } from "../support/namespace-command.js";
import { setup as fetchServers } from "../support/servers.js";
import { READ_ANSWERS, readEvents } from "./answers.js";
import { type Contents, type Dump, readContents, toBytes } from "./dump.js";
import { formatsIn, formatsInSource } from "./formats.js";

const HOUR = msToDuration(3_600_000);

const settings = {
  cluster: { transportSecret: "throwaway-transport-secret-of-the-dump" },
  security: { keyEncryptionKey: "throwaway-key-encryption-key-of-the-dump" },
  // Below the lab's own ports and the kernel's, so that they are free in any namespace.
  media: { ports: "6000-6199" },
};

/** Returns the step that leaves a listening report owed to an edge which does not answer. */
async function fill(lab: Lab): Promise<() => Promise<void>> {
  const keys = lab.cluster.client(KeyServiceService);
  const users = lab.cluster.client(NotificationServiceService);
  const bearer = await lab.createBearer({ id: "by-hand", egress: "mb2u", bearer: { secure: true } });
  const fec = { loss: 0.05, delay: msToDuration(200) };
  await lab.createBearer({ id: "by-mb2c", bearer: { serviceAreas: [2, 3], fec } });
  await (await lab.createBearer({ id: "deleted", egress: "mb2u", bearer: { serviceAreas: [4] } })).delete();

  await lab.createCall({ id: "unicast", members: 1, secure: true });
  await lab.createCall({ id: "clear", members: 1, service: "mcptt" });
  const call = await lab.createCall({ id: "mapped", members: 3, listeners: 2, bearer, ingress: "single" });
  call.controlling.grant();
  call.sendNumbered({ packetsPerSecond: 10 });
  await call.untilPath("BROADCAST");
  await call.feed?.notify({ callOngoing: true });
  await call.feed?.notify({ callOngoing: true, status: "emergency" });
  await users.createUser({
    userId: "deleted",
    user: { service: bearer.resource.service, uri: "sip:a@example.org" },
  });
  await users.deleteUser({ name: "users/deleted" });

  const value = (purpose: "gmk" | "pck" | "spk" | "mkfc") => {
    const key = generateTrafficKey(purpose, "mcvideo");
    return { ...key, keyId: formatKeyId(key.keyId) };
  };
  const { service } = bearer.resource;
  const key = { service, group: "sip:other@groups.example.org" };
  await keys.importKey({ keyId: "gmk", key, value: value("gmk") });
  await keys.importKey({ keyId: "mkfc", key, value: value("mkfc") });
  await keys.generateKey({ keyId: "musik", key: { ...key, purpose: Key_Purpose.MUSIK } });
  await keys.revokeKey(await keys.importKey({ keyId: "revoked", value: value("pck") }));
  await keys.deleteKey(await keys.importKey({ keyId: "deleted", value: value("spk") }));
  const { name } = await keys.importKey({ keyId: "rotated", value: value("spk") });
  await keys.rotateKey({ name, value: value("spk"), overlap: HOUR });
  await keys.rotateKey({ name, value: value("spk"), activateDelay: HOUR, overlap: HOUR });

  // An edge overwrites its own record, so it takes a second one for a stored record to be read.
  await lab.cluster.addReplica("media", { media: { ports: "6200-6399" } });
  const [listener] = call.sipUsers.values();
  const { tmgi } = bearer;
  if (!listener || !tmgi) throw new Error("nobody listens");
  return () => listener.report({ tmgi, scope: "session", listening: true });
}

function marksOf({ redis }: Contents): Map<number, number> {
  const versions = Object.values(redis["mcxcast:secrets:records"]?.entries ?? {}).flatMap((record) => {
    const { content } = SECRET_FORMAT.decode(toBytes(record));
    return content?.$case === "key" ? content.value.versions : [];
  });
  const marks = redis["mcxcast:srtcp-marks:v1"]?.entries ?? {};
  return new Map(versions.map(({ keyId, fingerprint }) => [keyId, Number(marks[fingerprint])]));
}

async function makeDump(lab: Lab): Promise<Dump> {
  const { cluster } = lab;
  const oweReport = await fill(lab);
  const answers: Dump["answers"] = {};
  let last = "";
  const isSteady = async () => {
    for (const service of SERVICE_NAMES) answers[service] = await READ_ANSWERS[service](cluster);
    const before = last;
    last = JSON.stringify(answers);
    return last === before;
  };
  await until(isSteady, () => "the cluster to settle", { intervalMs: 2000 });

  for (const replica of cluster.replicas()) if (replica.service !== "notification") replica.freeze();
  // It gets 504, since the edges are frozen.
  await oweReport().catch(() => {});
  cluster.replica("notification").freeze();
  const time = new Date().toISOString();
  const contents = await readContents(cluster);
  const missing = formatsInSource().filter((format) => !formatsIn(contents).includes(format));
  if (missing.length > 0) throw new Error(`the cluster holds no ${missing.join(", ")}`);
  for (const replica of cluster.replicas()) replica.thaw();
  const events = contents.jetStream.find(({ config }) => config.name === "mcxcast-events");
  answers.events = await readEvents(cluster, events?.messages.length ?? 1);

  const marks = marksOf(contents);
  const keys = (lab.keys?.all ?? []).flatMap(({ keyId, csId, key, rand }) => {
    const mark = marks.get(keyId);
    return mark ? [{ keyId, csId, key: key.toString("hex"), rand: rand.toString("hex"), mark }] : [];
  });
  return { time, settings, keys, ...contents, answers };
}

const [, script = "", path] = process.argv;
if (!path) throw new Error("name the file to write");
if (inNamespace) {
  const lab = await startLab({ secure: true, cluster: { settings } });
  try {
    writeFileSync(path, `${JSON.stringify(await makeDump(lab), undefined, 2)}\n`, { flag: "wx" });
  } finally {
    await lab.close();
  }
} else {
  await fetchServers();
  const command = namespaceCommand(process.execPath, [...process.execArgv, script, path]);
  process.exitCode = spawnSync(...command, { stdio: "inherit" }).status ?? 1;
}
