// A few rows of `make chaos`, on a smaller cluster. Their time limits are judged only there.
import { expect, onTestFinished, test } from "vitest";
import { seeded } from "./random.js";
import { EDGE_ROWS } from "./rows/edges.js";
import { mutationRows } from "./rows/mutation.js";
import { RESOURCE_ROWS } from "./rows/resources.js";
import { STORE_ROWS } from "./rows/stores.js";
import { openScene } from "./scene.js";

const QUICK = /NATS frozen|returns empty|lost for good|No descriptors/;

test.for([...STORE_ROWS, ...EDGE_ROWS, ...RESOURCE_ROWS].filter(({ fault }) => QUICK.test(fault)))(
  "$fault",
  { timeout: 120_000 },
  async (row) => {
    const scene = await openScene({ ...row.scene, full: false });
    onTestFinished(() => scene.close());
    expect((await row.run(scene, seeded(1))).recoveryMs).toBeGreaterThan(0);
  },
);

test.for(mutationRows(1000))("$fault", (row) => {
  expect(row.run(undefined, seeded(1)).note).toMatch(/no crash/);
});
