// The parts of ECharts that the charts use. The build bundles them into this file, since the whole is 60 MB.

export { BarChart, LineChart, ScatterChart } from 'echarts/charts';
export { GridComponent, LegendComponent, TitleComponent } from 'echarts/components';
export { type EChartsCoreOption, init, setPlatformAPI, use } from 'echarts/core';
export { SVGRenderer } from 'echarts/renderers';
