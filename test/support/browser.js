import { chromium } from 'playwright-core';
import { onTestFinished } from 'vitest';
import { findProgram } from '../../lib/allocators/interception.js';
import { renderReport } from '../../lib/index.js';
import { needTool } from './helpers.js';

/** A report's page in Chromium. `troubles` gathers its errors, and any request for another file. */
export async function openPage(context, report, options = {}) {
  needTool(context, 'chromium');
  const browser = await chromium.launch({ executablePath: findProgram('chromium') });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ offline: true, ...options });
  const troubles = [];
  page.on('request', (request) => troubles.push(request.url()));
  page.on('pageerror', (error) => troubles.push(error.message));
  await page.setContent(await renderReport(report, 'html'));
  return { page, troubles };
}
