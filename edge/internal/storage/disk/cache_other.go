//go:build !linux

package disk

import "os"

func readCached(*os.File, []byte, int64) bool { return false }
func adviseRandom(*os.File)                   {}
func adviseWillNeed(*os.File, int64, int64)   {}
