// Users keyed per second, through NATS and a real `security`: npx tsx test/security/keying-bench.ts [WORKERS]

import { cpus, loadavg } from "node:os";
import { SecurityBusServiceService } from "../../lib/api/generated/mcxcast/bus/v1/security.js";
import { Key_Purpose, KeyServiceService } from "../../lib/api/generated/mcxcast/v1/key.js";
import { inBatches } from "../../lib/platform/keyring/in-batches.js";
import { parseKeyId } from "../../lib/protocol/srtp/index.js";
import { startCluster } from "../../tools/lab/cluster/cluster.js";
import { Kms } from "../../tools/lab/kms/index.js";

const WARM_UP_PER_WORKER = 40;
const MESSAGES = 400;
const AT_ONCE = 20;

const workers = Number(process.argv[2] ?? 1);
const cluster = await startCluster({
  services: ["security"],
  settings: { security: { mikey: { workers } } },
});
try {
  const keys = cluster.client(KeyServiceService);
  const security = (await cluster.context("notification")).bus.client(SecurityBusServiceService);
  await keys.importKmsMaterial({ material: new Kms().material("sip:mbms@example.org") });
  const { name, versions } = await keys.generateKey({ key: { purpose: Key_Purpose.MUSIK } });
  const keyId = parseKeyId(versions[0]?.keyId ?? "");

  const cpuSeconds = () => cluster.replica("security").metric("process_cpu_seconds_total");
  const deliver = (count: number) =>
    inBatches([...Array(count).keys()], AT_ONCE, async (number) => {
      await security.buildKeyMessage(
        { name, keyId, user: `sip:${count}-${number}@example.org` },
        { timeoutMs: 60_000 },
      );
    });
  await deliver(WARM_UP_PER_WORKER * workers);

  const [cpuBefore, startMs] = [await cpuSeconds(), performance.now()];
  await deliver(MESSAGES);
  const seconds = (performance.now() - startMs) / 1000;
  const cpuMs = ((await cpuSeconds()) - cpuBefore) * 1000;
  console.log(
    `${cpus().length} x ${cpus()[0]?.model}, Node ${process.version}, load ${loadavg()[0]?.toFixed(1)}`,
  );
  console.log(
    `${workers} worker(s): ${(MESSAGES / seconds).toFixed(1)} users/s, ${(cpuMs / MESSAGES).toFixed(1)} ms of CPU each`,
  );
} finally {
  await cluster.close();
}
