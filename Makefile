.PHONY: build demo test lint clean

MCXCAST := node dist/tools/cli/main.js

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts >&2

build: node_modules/.package-lock.json
	@node scripts/build.js

demo: build
	@$(MCXCAST) demo

test: build
	test/install-tools.sh
	npx vitest run

lint: build
	npm run lint
	npm run typecheck

clean:
	rm -rf dist lib/api/generated
