// Prints the official CSI descriptor as JSON, for the wire test.
package main

import (
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protodesc"
)

func main() {
	file := (&csi.ProbeRequest{}).ProtoReflect().Descriptor().ParentFile()
	fmt.Println(protojson.Format(protodesc.ToFileDescriptorProto(file)))
}
