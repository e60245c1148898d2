package report

import (
	"cmp"
	"fmt"
	"html/template"
	"image/color"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Chart is a line chart of Series or, if it has Bars, a horizontal bar chart.
// Values that cannot be drawn, such as NaN, are left out.
type Chart struct {
	Title          string
	XLabel, YLabel string
	LogX           bool
	// ZeroY starts the Y axis at 0, not just below the lowest point.
	ZeroY  bool
	Series Lines
	Bars   []Bar
}

// Lines gathers points into series, in the order in which their names first appear.
type Lines []Series

// Add appends a point to the named series.
func (l *Lines) Add(name string, x, y float64) {
	i := slices.IndexFunc(*l, func(s Series) bool { return s.Name == name })
	if i < 0 {
		i, *l = len(*l), append(*l, Series{Name: name})
	}
	(*l)[i].Points = append((*l)[i].Points, Point{X: x, Y: y})
}

// Series is one line.
type Series struct {
	Name   string
	Points []Point
}

// Point is a point of a line.
type Point struct{ X, Y float64 }

// Bar is one bar, measured along the X axis.
type Bar struct {
	Name  string
	Value float64
}

// Sizes, in points.
const (
	chartWidth, chartHeight = 390, 250
	barPitch, barThickness  = 19, 13
	textSize                = 10
	// A line with more points than this gets no markers.
	maxMarkers = 40
)

// Okabe and Ito's colours, which stay apart under colour blindness. The three
// lists differ in length, so that many series get a look of their own.
var (
	colours = []color.RGBA{
		{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
		{230, 159, 0, 255}, {86, 180, 233, 255}, {40, 40, 40, 255},
	}
	markers = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.SquareGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}}
	dashes  = [][]vg.Length{nil, {6, 2}, {2, 2}}
	gridInk = color.Gray{Y: 225}
)

// painter draws the charts of one page.
type painter struct{ seriesNames []string }

// painting is a chart as the template shows it.
type painting struct {
	SVG    template.HTML
	Legend []legendEntry
}

type legendEntry struct {
	Name   string
	Sample template.HTML
}

func (p *painter) paint(chart Chart) (painting, error) {
	graph := newGraph(chart)
	var result painting
	var err error
	height := vg.Length(chartHeight)
	if len(chart.Bars) > 0 {
		height = vg.Length(50 + barPitch*len(chart.Bars))
		err = addBars(graph, chart.Bars)
	} else {
		result.Legend, err = p.addLines(graph, chart)
	}
	if err != nil {
		return result, fmt.Errorf("chart %q: %w", chart.Title, err)
	}
	result.SVG, err = svg(chartWidth, height, func(c draw.Canvas) { graph.Draw(draw.Crop(c, 2, -8, 2, -4)) })
	return result, err
}

func sansFont() font.Font { return font.Font{Typeface: "Liberation", Variant: "Sans", Size: textSize} }

func newGraph(chart Chart) *plot.Plot {
	graph := plot.New()
	graph.X.Label.Text, graph.Y.Label.Text = chart.XLabel, chart.YLabel
	for _, axis := range []*plot.Axis{&graph.X, &graph.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = sansFont(), sansFont()
		axis.Label.Padding = 4
		axis.Tick.Length = 3
		axis.Tick.Marker = plot.TickerFunc(roundTicks)
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = gridInk, gridInk
	if len(chart.Bars) > 0 {
		grid.Horizontal.Color = nil
	}
	graph.Add(grid)
	return graph
}

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }

func (p *painter) addLines(graph *plot.Plot, chart Chart) (legend []legendEntry, err error) {
	var xs []float64
	for _, series := range chart.Series {
		var points plotter.XYs
		for _, point := range series.Points {
			if finite(point.X) && finite(point.Y) && (point.X > 0 || !chart.LogX) {
				points = append(points, plotter.XY(point))
				xs = append(xs, point.X)
			}
		}
		if len(points) == 0 {
			continue
		}
		slices.SortStableFunc(points, func(a, b plotter.XY) int { return cmp.Compare(a.X, b.X) })
		line, marks, err := plotter.NewLinePoints(points)
		if err != nil {
			return nil, err
		}
		line.LineStyle, marks.GlyphStyle = p.style(series.Name)
		if len(points) > maxMarkers {
			marks.Shape = nil
		}
		graph.Add(line, marks)
		sample, err := svg(26, 10, func(c draw.Canvas) { line.Thumbnail(&c); marks.Thumbnail(&c) })
		if err != nil {
			return nil, err
		}
		legend = append(legend, legendEntry{series.Name, sample})
	}
	if len(xs) > 0 {
		scaleX(graph, xs, chart.LogX)
		scaleY(graph, chart.ZeroY)
	}
	return legend, nil
}

func (p *painter) style(name string) (draw.LineStyle, draw.GlyphStyle) {
	if !slices.Contains(p.seriesNames, name) {
		p.seriesNames = append(p.seriesNames, name)
	}
	n := slices.Index(p.seriesNames, name)
	colour := colours[n%len(colours)]
	return draw.LineStyle{Color: colour, Width: 1.4, Dashes: dashes[n%len(dashes)]},
		draw.GlyphStyle{Color: colour, Radius: 2.8, Shape: markers[n%len(markers)]}
}

func addBars(graph *plot.Plot, bars []Bar) error {
	var names []string
	var values plotter.Values
	var labels plotter.XYLabels
	for _, bar := range slices.Backward(bars) { // The Y axis runs upward.
		if finite(bar.Value) {
			labels.XYs = append(labels.XYs, plotter.XY{X: max(bar.Value, 0), Y: float64(len(names))})
			labels.Labels = append(labels.Labels, formatNumber(bar.Value, 3))
			names, values = append(names, bar.Name), append(values, bar.Value)
		}
	}
	if len(values) == 0 {
		return nil
	}
	drawn, err := plotter.NewBarChart(values, barThickness)
	if err != nil {
		return err
	}
	drawn.Horizontal, drawn.Color, drawn.LineStyle.Width = true, colours[0], 0
	written, err := plotter.NewLabels(labels)
	if err != nil {
		return err
	}
	written.Offset.X = 3
	for i := range written.TextStyle {
		written.TextStyle[i].Font, written.TextStyle[i].YAlign = sansFont(), draw.YCenter
	}
	graph.Add(drawn, written)
	graph.NominalY(names...)
	graph.Y.Padding = 10 // A browser may have to use a wider font.
	return nil
}

// svg returns a drawing as an element for an HTML page. The canvas escapes text.
func svg(width, height vg.Length, paint func(draw.Canvas)) (template.HTML, error) {
	canvas := vgsvg.New(width, height)
	paint(draw.New(canvas))
	var document strings.Builder
	if _, err := canvas.WriteTo(&document); err != nil {
		return "", err
	}
	_, element, _ := strings.Cut(document.String(), "<svg")
	return template.HTML("<svg" + element), nil
}
