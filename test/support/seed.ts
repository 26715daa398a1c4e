import fc from "fast-check";

// Property tests repeat exactly. Set MCXCAST_TEST_SEED to explore other inputs.
fc.configureGlobal({ seed: Number(process.env.MCXCAST_TEST_SEED ?? 24581) });
