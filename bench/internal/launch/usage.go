package launch

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Family lists the process and its descendants.
func (p *Process) Family() Family {
	children := make(map[int][]int)
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			parent := int(statFields(pid)[statParent])
			children[parent] = append(children[parent], pid)
		}
	}
	pids := []int{p.cmd.Process.Pid}
	for i := 0; i < len(pids); i++ {
		pids = append(pids, children[pids[i]]...)
	}
	return pids
}

// Places in /proc/PID/stat, counted from the field after the name.
const (
	statParent = 1
	statUser   = 11
	statSystem = 12
	clockTick  = 10 * time.Millisecond
)

func statFields(pid int) (fields [statSystem + 1]int64) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	words := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	for i := range min(len(words), len(fields)) {
		fields[i], _ = strconv.ParseInt(words[i], 10, 64)
	}
	return fields
}

// Family is the IDs of some processes, whose use of the machine Linux tells.
type Family []int

// Family lists every program and its descendants.
func (g *Group) Family() (all Family) {
	for _, p := range g.Processes {
		all = append(all, p.Family()...)
	}
	return all
}

// CPU is the user and system time so far.
func (f Family) CPU() (total time.Duration) {
	for _, pid := range f {
		stat := statFields(pid)
		total += time.Duration(stat[statUser]+stat[statSystem]) * clockTick
	}
	return total
}

var (
	residentLine = regexp.MustCompile(`VmRSS:\s*(\d+) kB`)
	peakLine     = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)
	ioLine       = regexp.MustCompile(`(\w+): (\d+)`)
	privateLines = regexp.MustCompile(`Pss_(?:Anon|Shmem):\s*(\d+) kB`)
)

// Resident is in bytes. The kernel's cache of files that are not mapped, where
// nginx keeps every body, is not in it.
func (f Family) Resident() int64 { return f.sumBytes("status", residentLine) }

// Peak is the most that Resident has been.
func (f Family) Peak() int64 { return f.sumBytes("status", peakLine) }

// Private is Resident without the programs' own files, and counts once what the processes share.
func (f Family) Private() int64 { return f.sumBytes("smaps_rollup", privateLines) }

func (f Family) sumBytes(file string, lines *regexp.Regexp) (total int64) {
	for _, pid := range f {
		text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
		for _, m := range lines.FindAllSubmatch(text, -1) {
			kib, _ := strconv.ParseInt(string(m[1]), 10, 64)
			total += kib << 10
		}
	}
	return total
}

// IO is bytes so far.
type IO struct {
	// Read is from files and sockets, cached or not.
	Read int64
	// FromDevice and ToDevice crossed to storage, or will.
	FromDevice, ToDevice int64
}

// IO adds up what the processes have read and written.
func (f Family) IO() IO {
	sums := map[string]int64{}
	for _, pid := range f {
		text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid))
		for _, m := range ioLine.FindAllStringSubmatch(string(text), -1) {
			n, _ := strconv.ParseInt(m[2], 10, 64)
			sums[m[1]] += n
		}
	}
	return IO{Read: sums["rchar"], FromDevice: sums["read_bytes"], ToDevice: sums["write_bytes"]}
}

// OpenFiles counts files and sockets.
func (f Family) OpenFiles() (total int) {
	for _, pid := range f {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		total += len(open)
	}
	return total
}
