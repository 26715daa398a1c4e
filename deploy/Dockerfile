# One image for all five services and the command line. From the repository's root:
#
#   docker build -f deploy/Dockerfile -t mcxcast:0.1.0 .

FROM node:24-bookworm AS package
WORKDIR /src
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY . .
RUN npm pack --pack-destination /tmp

# The packed files, their locked dependencies, and the UDP add-on, without which the build fails.
FROM node:24-bookworm AS install
WORKDIR /app
COPY --from=package /tmp/mcxcast-*.tgz /tmp/mcxcast.tgz
COPY package-lock.json ./
RUN tar -xzf /tmp/mcxcast.tgz --strip-components=1 \
 && npm ci --omit=dev --ignore-scripts \
 && npm run postinstall \
 && test -f dist/native/udp.node

FROM node:24-bookworm-slim
COPY --from=install /app /app
RUN ln -s /app/dist/tools/cli/main.js /usr/local/bin/mcxcast
ENV NODE_ENV=production
# A number, so that Kubernetes can tell that it is not root.
USER 1000:1000
ENTRYPOINT ["mcxcast"]
CMD ["--help"]
