// Writes the generated references. With --check, only says which are stale.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { clientSchema } from "../../lib/platform/config/client.js";
import { SHARED_SECTIONS } from "../../lib/platform/config/shared.js";
import { packagePath } from "../../lib/platform/package-path.js";
import { SERVICE_NAMES } from "../../lib/platform/service/names.js";
import { importSettingsSchema } from "../cli/services.js";
import { apiPage } from "./api-page.js";
import { metricsPage } from "./metrics-page.js";
import { settingsPage } from "./settings-page.js";
import { surveyServices } from "./survey.js";

const { metrics, roles } = await surveyServices();
const own = await Promise.all(
  SERVICE_NAMES.map(async (name) => [name, await importSettingsSchema(name)] as const),
);
const pages = {
  "docs/api.md": apiPage(roles),
  "docs/metrics.md": metricsPage(metrics),
  "docs/settings.md": settingsPage({ ...SHARED_SECTIONS, ...Object.fromEntries(own), client: clientSchema }),
};

for (const [name, text] of Object.entries(pages)) {
  const path = packagePath(name);
  if (existsSync(path) && readFileSync(path, "utf8") === text) continue;
  if (process.argv.includes("--check")) {
    console.error(`${name} is stale: run \`npm run docs\``);
    process.exitCode = 1;
  } else {
    writeFileSync(path, text);
  }
}
