.PHONY: build demo test bench chaos lint clean

MCXCAST := node dist/tools/cli/main.js

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts >&2

build: node_modules/.package-lock.json
	@node scripts/build.js

demo: build
	@$(MCXCAST) demo --secure --fec --loss 0.05

test: build
	test/install-tools.sh
	npx vitest run

bench: build
	@node --import tsx test/bench/main.ts $(BENCH)

chaos: build
	@node --import tsx test/chaos/main.ts $(CHAOS)

lint: build
	npm run lint
	npm run typecheck

clean:
	rm -rf dist lib/api/generated
