version: v2
clean: true
inputs:
  - directory: .
plugins:
  - local: node_modules/.bin/protoc-gen-ts_proto
    out: src/generated
    opt:
      - forceLong=bigint
      - outputServices=generic-definitions
      - outputJsonMethods=false
      - importSuffix=.js
      - unrecognizedEnum=false
      - useExactTypes=false
      - exportCommonSymbols=true
