// `make chaos`: breaks real processes during calls. Arguments choose rows by a part of their titles.
import { formatTable } from "../../tools/cli/output.js";
import { seeded } from "./random.js";
import { EDGE_ROWS } from "./rows/edges.js";
import { mutationRows } from "./rows/mutation.js";
import { RESOURCE_ROWS } from "./rows/resources.js";
import { SERVICE_ROWS } from "./rows/services.js";
import { SOAK_ROW } from "./rows/soak.js";
import { STORE_ROWS } from "./rows/stores.js";
import { openScene } from "./scene.js";

const seed = Number(process.env.MCXCAST_TEST_SEED ?? 24581);
const wanted = process.argv.slice(2).map((part) => part.toLowerCase());
const rows = [
  ...STORE_ROWS,
  ...SERVICE_ROWS,
  ...EDGE_ROWS,
  ...RESOURCE_ROWS,
  SOAK_ROW,
  ...mutationRows(50_000),
].filter(({ fault }) => wanted.length === 0 || wanted.some((part) => fault.toLowerCase().includes(part)));

async function attempt(row) {
  let scene;
  try {
    scene = row.scene === null ? undefined : await openScene({ seed, ...row.scene });
    const result = await row.run(scene, seeded(`${seed} ${row.fault}`), { timed: true });
    const late = result.recoveryMs > result.limitMs;
    return { ...result, passed: !late, ...(late && { note: `over the limit of ${result.limitMs} ms` }) };
  } catch (error) {
    console.error(error);
    await scene?.cluster.close({ keepFiles: true });
    return { passed: false, note: error.message.split("\n")[0].slice(0, 120) };
  } finally {
    await scene?.close();
  }
}

const table = [];
for (const row of rows) {
  console.error(`${table.length + 1}/${rows.length} ${row.fault}`);
  const { passed, lost = "", recoveryMs, note = "" } = await attempt(row);
  table.push([
    row.fault,
    passed ? "ok" : "FAILED",
    String(lost),
    recoveryMs === undefined ? "" : `${(recoveryMs / 1000).toFixed(2)} s`,
    note,
  ]);
}
console.log(formatTable(["FAULT", "RESULT", "PACKETS LOST", "RECOVERY", "NOTE"], table));
console.log(`\nSeed ${seed}. Packets lost: the most at any one handset, at 100 packets a second.`);
process.exit(rows.length > 0 && table.every(([, result]) => result === "ok") ? 0 : 1);
