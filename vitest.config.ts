import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["{lib,services,tools,test}/**/*.test.ts"],
    globalSetup: ["test/support/servers.ts"],
    setupFiles: ["test/support/seed.ts"],
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // Cluster tests mostly wait on timers, so more workers than cores still pays.
    maxWorkers: 3,
    expect: { poll: { timeout: 15_000, interval: 25 } },
  },
});
