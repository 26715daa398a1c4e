version: v2
modules:
  - path: proto
lint:
  use: [STANDARD, COMMENTS]
  # The AIPs return resources from standard methods and leave top-level enum values short.
  except: [RPC_RESPONSE_STANDARD_NAME, RPC_REQUEST_RESPONSE_UNIQUE, ENUM_VALUE_PREFIX]
  ignore: [proto/google]
breaking:
  use: [FILE]
