package config

import (
	"path/filepath"
	"reflect"

	"go.yaml.in/yaml/v3"
)

// Device is one of an edge's further disks.
type Device struct {
	Path string `key:"path" check:"file" help:"folder on the device"`
	Size Size   `key:"size" help:"the most that the cache takes there"`
}

func (d *document) decodeDevices(n *yaml.Node) (devices []Device, err error) {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n}
	}
	for _, item := range items {
		var device Device
		if err := d.decodeStruct(item, "a disk", reflect.ValueOf(&device)); err != nil {
			return nil, err
		}
		switch {
		case device.Path == "":
			return nil, d.errorf(item, "a disk needs a path")
		case device.Size == 0:
			return nil, d.errorf(item, "a disk needs a size, such as 500GiB")
		case device.Size < MiB:
			return nil, d.errorf(item, "size: %s is less than the minimum of %s; a size without a unit is in bytes", device.Size, MiB)
		}
		devices = append(devices, device)
	}
	return devices, nil
}

// Devices lists the folders of the disk tier: data_dir, unless its size is 0, and then disks.
func (c *Config) Devices() []Device {
	if c.DataDir == "" || c.Disk == 0 {
		return c.Disks
	}
	return append([]Device{{c.DataDir, c.Disk}}, c.Disks...)
}

// repeatedDevice returns a folder that is listed twice, or "".
func (c *Config) repeatedDevice() string {
	seen := map[string]bool{}
	for _, device := range c.Devices() {
		path, _ := filepath.Abs(device.Path) // If that fails, the folder's lock tells.
		if seen[path] && path != "" {
			return device.Path
		}
		seen[path] = true
	}
	return ""
}
