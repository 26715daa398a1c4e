import tseslint from "typescript-eslint";

const SERVICES = ["bearer", "subchannel", "media", "notification", "security"];

const platform = { regex: "(^|/)platform/", message: "lib/protocol is pure: it imports no adapter." };
const services = { regex: "(^|/)services/", message: "Libraries do not import services." };
const tools = { regex: "(^|/)tools/", message: "Only tools and tests import tools." };
const sockets = { regex: "^(node:)?(dgram|tls|http|http2)$", message: "lib/protocol opens no socket." };
const otherServices = (own) => ({
  regex: `^(\\.\\./)+(services/)?(${SERVICES.filter((name) => name !== own).join("|")})/`,
  message: "Services share protos and libraries, never each other's source.",
});
const wrapped = [
  { name: "nats", message: "Import it through lib/platform/bus." },
  { name: "prom-client", message: "Import it through lib/platform/metrics.ts." },
];

const forbid = (files, patterns, paths = wrapped) => ({
  files,
  ignores: ["**/*.test.ts"],
  rules: { "no-restricted-imports": ["error", { patterns, paths }] },
});

export default tseslint.config(
  { ignores: ["dist", ".cache", "lib/api/generated"] },
  tseslint.configs.recommendedTypeChecked,
  {
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      eqeqeq: "error",
      "@typescript-eslint/no-non-null-assertion": "error",
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "@typescript-eslint/switch-exhaustiveness-check": [
        "error",
        { considerDefaultExhaustiveForUnions: true },
      ],
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }],
    },
  },
  {
    files: ["**/*.test.ts", "test/**", "examples/**", "**/*.js", "*.config.ts"],
    extends: [tseslint.configs.disableTypeChecked],
    rules: { "@typescript-eslint/explicit-module-boundary-types": "off" },
  },
  forbid(["lib/**"], [services, tools]),
  forbid(["lib/protocol/**"], [platform, services, tools, sockets]),
  forbid(["lib/platform/bus/**", "lib/platform/metrics.ts"], [services, tools], []),
  SERVICES.map((name) => forbid([`services/${name}/**`], [tools, otherServices(name)])),
  forbid(["tools/lab/**"], [{ ...services, message: "The lab meets the services only on the wire." }]),
);
